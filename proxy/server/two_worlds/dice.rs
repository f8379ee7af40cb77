//! Random choices that stay the same while a failing case is shrunk.

use std::hash::{DefaultHasher, Hash, Hasher};

pub struct Dice {
    seed: u64,
    throws: u64,
}

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self { seed, throws: 0 }
    }

    pub fn number(&mut self) -> u64 {
        self.throws += 1;
        hash((self.seed, self.throws))
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        self.number() % limit
    }

    pub fn one_in(&mut self, count: u64) -> bool {
        self.below(count) == 0
    }

    /// Each candidate gets a score of its own, and the highest wins. So the same one wins after
    /// earlier steps, and the candidates that they made, have been taken out of the case.
    pub fn pick<T: Hash>(&mut self, candidates: impl IntoIterator<Item = T>) -> Option<T> {
        let throw = self.number();
        candidates.into_iter().max_by_key(|candidate| hash((throw, candidate)))
    }

    pub fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
