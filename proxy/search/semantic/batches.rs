//! Gets vectors from an endpoint that cannot take every batch, or every text, whole.

use std::sync::atomic::Ordering::Relaxed;

use super::endpoint::{Endpoint, Failure};
use super::vector;
use crate::config::Embeddings;

/// Every model takes a text this short, so one that is refused is not refused for its length.
const SHORTEST_SPLIT: usize = 64;

impl Endpoint {
    /// A stored vector for each of the first texts, or why the endpoint will not take that one.
    pub async fn embed_passages(
        &self,
        settings: &Embeddings,
        mut texts: &[&str],
    ) -> Result<Vec<Result<Vec<u8>, Failure>>, Failure> {
        loop {
            match self.embed(settings, texts).await {
                Ok(vectors) => {
                    return Ok(vectors.iter().map(|one| Ok(vector::encode(one))).collect());
                }
                Err(failure) if !failure.may_be_the_input() => return Err(failure),
                Err(failure) => {
                    // If it takes the plainest text, the fault is in these.
                    self.embed(settings, &["text"]).await?;
                    if let [text] = texts {
                        return Ok(vec![self.embed_in_parts(settings, text, failure).await?]);
                    }
                    texts = &texts[..texts.len() / 2];
                    self.batch_limit.store(texts.len(), Relaxed);
                    let (error, passages) = (failure.in_detail(), texts.len());
                    tracing::warn!(
                        error,
                        passages,
                        "a batch was not embedded, so a smaller one is tried"
                    );
                }
            }
        }
    }

    /// The mean of its parts' vectors, by their lengths, so that all of the text counts.
    async fn embed_in_parts(
        &self,
        settings: &Embeddings,
        text: &str,
        failure: Failure,
    ) -> Result<Result<Vec<u8>, Failure>, Failure> {
        let Some(mut parts) = halves(text).map(Vec::from) else { return Ok(Err(failure)) };
        let mut sum = Vec::new();
        while let Some(part) = parts.pop() {
            match self.embed(settings, &[part]).await {
                Ok(vectors) => {
                    for one in vectors {
                        let length =
                            one.iter().map(|x| x * x).sum::<f32>().sqrt().max(f32::EPSILON);
                        sum.resize(one.len(), 0.0);
                        sum.iter_mut()
                            .zip(one)
                            .for_each(|(total, x)| *total += x / length * part.len() as f32);
                    }
                }
                Err(failure) if !failure.may_be_the_input() => return Err(failure),
                Err(failure) => match halves(part) {
                    Some(both) => parts.extend(both),
                    None => return Ok(Err(failure)),
                },
            }
        }
        tracing::info!(
            error = failure.in_detail(),
            bytes = text.len(),
            "a passage was embedded in parts"
        );
        Ok(Ok(vector::encode(&sum)))
    }
}

/// Between words, if it has any near its middle.
fn halves(text: &str) -> Option<[&str; 2]> {
    let middle = text.floor_char_boundary(text.len() / 2);
    let space = text[..middle].rfind(char::is_whitespace).filter(|at| *at > middle / 2);
    (text.len() > SHORTEST_SPLIT).then(|| text.split_at(space.unwrap_or(middle)).into())
}
