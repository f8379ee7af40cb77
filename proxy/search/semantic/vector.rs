//! Stores embeddings in one byte for each dimension, and compares them with a query's. The rounding
//! moves a distance by less than 0.01.
//!
//! A stored vector is its scale, as a little-endian `f32`, and then an `i8` for each dimension.

/// This limit keeps the dot product of a query and a stored vector within an `i32`.
pub const MAX_DIMENSIONS: usize = 8192;
const MAX_STORED_COMPONENT: f32 = 127.0;
const MAX_QUERY_COMPONENT: f32 = 2047.0;
const MAX_DISTANCE: f32 = 2.0;

/// A vector whose components have been rounded to whole numbers.
struct Quantized {
    components: Vec<i16>,
    /// The factor that gives the vector a length of one.
    scale: f32,
}

impl Quantized {
    /// Stretches `vector` so that its largest component is `max_component` in size, and rounds it.
    fn new(vector: &[f32], max_component: f32) -> Self {
        let largest = vector.iter().map(|x| x.abs()).fold(f32::MIN_POSITIVE, f32::max);
        let components: Vec<i16> =
            vector.iter().map(|x| (x / largest * max_component).round() as i16).collect();
        let length = components.iter().map(|x| f32::from(*x).powi(2)).sum::<f32>().sqrt();
        Self { components, scale: length.max(1.0).recip() }
    }
}

/// Returns the stored form of `vector`.
pub fn encode(vector: &[f32]) -> Vec<u8> {
    let Quantized { components, scale } = Quantized::new(vector, MAX_STORED_COMPONENT);
    let component_bytes = components.into_iter().map(|component| component as u8);
    scale.to_le_bytes().into_iter().chain(component_bytes).collect()
}

/// The embedding of a query, ready to be compared with stored vectors.
pub struct QueryVector {
    vector: Quantized,
}

impl QueryVector {
    pub fn new(vector: &[f32]) -> Self {
        Self { vector: Quantized::new(vector, MAX_QUERY_COMPONENT) }
    }

    /// Returns the size in bytes of the stored vectors that this query can be compared with.
    pub fn stored_size(&self) -> usize {
        size_of::<f32>() + self.vector.components.len()
    }

    /// Returns the cosine distance: 0 for the same direction, and 2 for the opposite one.
    pub fn distance(&self, stored: &[u8]) -> f32 {
        let Some((scale_bytes, stored_components)) = stored.split_first_chunk() else {
            return MAX_DISTANCE;
        };
        let stored_scale = f32::from_le_bytes(*scale_bytes);
        let pairs = stored_components.iter().zip(&self.vector.components);
        let dot_product: i32 =
            pairs.map(|(stored, query)| i32::from(*stored as i8) * i32::from(*query)).sum();
        let cosine = dot_product as f32 * stored_scale * self.vector.scale;
        (1.0 - cosine).clamp(0.0, MAX_DISTANCE)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_distance_is_close_to_the_exact_one(
            pairs in prop::collection::vec((-9f32..9.0, -0.1f32..0.1), 64..200),
        ) {
            let (a, b): (Vec<f32>, Vec<f32>) = pairs.into_iter().unzip();
            let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
            let exact = 1.0 - dot(&a, &b) / (dot(&a, &a) * dot(&b, &b)).sqrt();
            prop_assert!((QueryVector::new(&a).distance(&encode(&b)) - exact).abs() < 0.01);
        }
    }
}
