//! A parallel map whose results depend on the seed alone, not on cores or timing.

use fastrand::Rng;

use crate::{program, threads};

/// Runs `work` on each job over all cores, under a progress bar, and returns the results in the
/// jobs' order. Each job has its own random numbers. Jobs start in order, so put long ones first.
pub fn map<J: Sync, R: Send>(
    label: &str,
    seed: u64,
    jobs: &[J],
    work: impl Fn(&J, &mut Rng) -> R + Sync,
) -> Vec<R> {
    let mut master = Rng::with_seed(seed);
    let seeds: Vec<u64> = jobs.iter().map(|_| master.u64(..)).collect();
    let bar = program::progress_bar(label, jobs.len() as u64);
    bar.tick();
    threads::map(jobs.len(), |index| {
        let result = work(&jobs[index], &mut Rng::with_seed(seeds[index]));
        bar.inc(1);
        result
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_keep_their_order_and_follow_the_seed() {
        let jobs: Vec<u32> = (0..500).collect();
        let run = |seed| map("test", seed, &jobs, |&job, rng| (job, rng.u64(..)));
        let results = run(1);
        assert!(results.iter().map(|result| &result.0).eq(&jobs));
        assert_ne!(results[0].1, results[1].1);
        assert_eq!(results, run(1));
        assert_ne!(results, run(2));
    }
}
