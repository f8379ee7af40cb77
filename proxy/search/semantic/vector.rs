//! Embeddings, stored in a byte for each dimension. That moves a distance by under 0.01.

/// Keeps the sum of products within an `i32`.
pub const MAX_DIMENSIONS: usize = 8192;
const QUERY_STEPS: f32 = 2047.0;

/// The whole numbers, and what each step is worth in a vector of length one.
fn rounded(vector: &[f32], steps: f32) -> (Vec<i16>, f32) {
    let largest = vector.iter().fold(f32::MIN_POSITIVE, |most, one| most.max(one.abs()));
    let whole: Vec<i16> = vector.iter().map(|one| (one / largest * steps).round() as i16).collect();
    let length = whole.iter().map(|one| f32::from(*one).powi(2)).sum::<f32>().sqrt();
    (whole, length.max(1.0).recip())
}

pub fn encode(vector: &[f32]) -> Vec<u8> {
    let (whole, step) = rounded(vector, 127.0);
    step.to_le_bytes().into_iter().chain(whole.into_iter().map(|one| one as u8)).collect()
}

pub struct Query(Vec<i16>, f32);

impl Query {
    pub fn new(vector: &[f32]) -> Self {
        let (whole, step) = rounded(vector, QUERY_STEPS);
        Self(whole, step)
    }

    /// Of the stored vectors that it can be compared with.
    pub fn stored_size(&self) -> usize {
        4 + self.0.len()
    }

    /// The cosine distance: 0 for the same direction, and 2 for the opposite one.
    pub fn distance(&self, stored: &[u8]) -> f32 {
        let Some((step, whole)) = stored.split_first_chunk() else { return 2.0 };
        let products = whole.iter().zip(&self.0).map(|(a, b)| i32::from(*a as i8) * i32::from(*b));
        (1.0 - products.sum::<i32>() as f32 * f32::from_le_bytes(*step) * self.1).clamp(0.0, 2.0)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_distance_is_close_to_the_exact_one(pairs in prop::collection::vec((-9f32..9.0, -0.1f32..0.1), 64..200)) {
            let (a, b): (Vec<f32>, Vec<f32>) = pairs.into_iter().unzip();
            let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
            let exact = 1.0 - dot(&a, &b) / (dot(&a, &a) * dot(&b, &b)).sqrt();
            prop_assert!((Query::new(&a).distance(&encode(&b)) - exact).abs() < 0.01);
        }
    }
}
