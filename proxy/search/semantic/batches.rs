//! Gets vectors from an endpoint that cannot take every batch, or every text, whole.

use std::sync::atomic::Ordering::Relaxed;

use super::endpoint::{Endpoint, Failure};
use super::vector;
use crate::config::Embeddings;

/// Every model takes a text this short. If such a text is refused, its length is not the reason, so
/// it is not split further.
const MAX_UNSPLIT_BYTES: usize = 64;

/// A passage's vector in its stored form, or the reason why the endpoint will not take the passage.
type PassageOutcome = Result<Vec<u8>, Failure>;

impl Endpoint {
    /// Embeds the first of `texts`, as many as the endpoint takes at once, and returns an outcome
    /// for each of those. The whole call fails only if the texts are not to blame.
    pub async fn embed_passages(
        &self,
        settings: &Embeddings,
        mut texts: &[&str],
    ) -> Result<Vec<PassageOutcome>, Failure> {
        loop {
            let failure = match self.embed(settings, texts).await {
                Ok(embeddings) => {
                    let encoded = embeddings.iter().map(|embedding| vector::encode(embedding));
                    return Ok(encoded.map(Ok).collect());
                }
                Err(failure) => failure,
            };
            if !failure.may_be_due_to_input() {
                return Err(failure);
            }
            // The texts are to blame only if the endpoint takes the plainest text of all.
            self.embed(settings, &["text"]).await?;
            if let [text] = texts {
                let outcome = self.embed_in_parts(settings, text, failure).await?;
                return Ok(vec![outcome]);
            }
            texts = &texts[..texts.len() / 2];
            self.batch_limit.store(texts.len(), Relaxed);
            tracing::warn!(
                error = failure.in_detail(),
                passages = texts.len(),
                "a batch was not embedded, so a smaller one is tried"
            );
        }
    }

    /// Halves a text that was refused until the endpoint takes each part. The text's vector is the
    /// mean of its parts' vectors, weighted by their lengths, so that all of the text counts.
    async fn embed_in_parts(
        &self,
        settings: &Embeddings,
        text: &str,
        whole_failure: Failure,
    ) -> Result<PassageOutcome, Failure> {
        let Some(first_halves) = halves(text) else { return Ok(Err(whole_failure)) };
        let mut parts = Vec::from(first_halves);
        let mut sum = Vec::new();
        while let Some(part) = parts.pop() {
            match self.embed(settings, &[part]).await {
                Ok(embeddings) => {
                    for embedding in embeddings {
                        add_weighted(&mut sum, &embedding, part.len() as f32);
                    }
                }
                Err(failure) if !failure.may_be_due_to_input() => return Err(failure),
                Err(failure) => match halves(part) {
                    Some(smaller_parts) => parts.extend(smaller_parts),
                    None => return Ok(Err(failure)),
                },
            }
        }
        tracing::info!(
            error = whole_failure.in_detail(),
            bytes = text.len(),
            "a passage was embedded in parts"
        );
        Ok(Ok(vector::encode(&sum)))
    }
}

/// Scales `embedding` to the length `weight`, and adds it to `sum`.
fn add_weighted(sum: &mut Vec<f32>, embedding: &[f32], weight: f32) {
    let length = embedding.iter().map(|x| x * x).sum::<f32>().sqrt().max(f32::EPSILON);
    sum.resize(embedding.len(), 0.0);
    for (total, component) in sum.iter_mut().zip(embedding) {
        *total += component / length * weight;
    }
}

/// Splits `text` in two, between words if it has a space near its middle. Returns `None` if it is
/// too short to be split.
fn halves(text: &str) -> Option<[&str; 2]> {
    if text.len() <= MAX_UNSPLIT_BYTES {
        return None;
    }
    let middle = text.floor_char_boundary(text.len() / 2);
    let split = match text[..middle].rfind(char::is_whitespace) {
        Some(space) if space > middle / 2 => space,
        _ => middle,
    };
    Some([&text[..split], &text[split..]])
}
