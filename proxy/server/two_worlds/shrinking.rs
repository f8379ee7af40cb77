//! Takes steps out of a failing case for as long as it still fails in the same way.

use std::time::Instant;

use super::execution::Report;
use super::plan::Step;

/// `run` takes the steps on new wikis. At `deadline`, the shortest case so far is returned.
pub fn shrink(
    mut shortest: Report,
    deadline: Instant,
    mut run: impl FnMut(&[Step]) -> Result<(), Report>,
) -> Report {
    let mut chunk = shortest.steps.len().div_ceil(2).max(1);
    loop {
        let length_before = shortest.steps.len();
        // Chunks are taken out from the end, since a late step is seldom what another one needs.
        let mut end = length_before;
        while end > 0 {
            if Instant::now() >= deadline {
                return shortest;
            }
            let start = end.saturating_sub(chunk);
            let rest = [&shortest.steps[..start], &shortest.steps[end..]].concat();
            if let Err(report) = run(&rest)
                && report.failure.oracle == shortest.failure.oracle
            {
                shortest = report;
            }
            end = start.min(shortest.steps.len());
        }
        if chunk == 1 && shortest.steps.len() == length_before {
            return shortest;
        }
        chunk = chunk.min(shortest.steps.len()).div_ceil(2).max(1);
    }
}
