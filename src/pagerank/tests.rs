use std::collections::BTreeSet;
use std::ops::Range;

use super::lanes::Lanes;
use super::sor::Sweeps;
use super::sweep_plan::SweepPlan;
use super::system::Residual;
use super::*;
use crate::graph::Transitions;
use crate::prelude::*;

/// Builds the walk in which each node steps to one of its `targets` with equal probability.
fn walk_of(targets: impl Iterator<Item = Vec<u32>>) -> Transitions {
    let control = Control::default();
    let mut links = Lists::with_capacity(0, 0, &control).unwrap();
    for list in targets {
        links.push(list).unwrap();
    }
    Transitions::new(links, None, &|_, targets, weights| weights.extend(targets.map(|_| 1.0)), &control).unwrap()
}

/// The score vector of each seed, and the convergence report for all of them.
type SeedScores = (Vec<Vec<f64>>, Convergence);

fn from_seeds(walk: &Transitions, seeds: &[u32], options: SolverOptions) -> SeedScores {
    let scores = |seed: u32, solution: &Solution| {
        (0..walk.len() as u32).map(|node| solution.inflow(node) + f64::from(node == seed) * solution.restart).collect()
    };
    let consume = |solves: Range<usize>, solutions: &[Solution]| {
        Ok(seeds[solves].iter().zip(solutions).map(|(&seed, solution)| scores(seed, solution)).collect::<Vec<_>>())
    };
    let teleport = |solve: usize| Ok(Buffer::unleased(vec![(seeds[solve], 1.0)]));
    let (blocks, report) = solve(walk, seeds.len(), teleport, options, &Control::default(), consume).unwrap();
    (blocks.concat(), report)
}

/// The reference solution, accurate to about 1e-16. Walkers teleport out of dead ends.
fn power_iteration(links: &[Vec<u32>], seed: u32, alpha: f64) -> Vec<f64> {
    let mut scores = vec![0.0; links.len()];
    for _ in 0..(40.0 / alpha) as usize {
        let mut next = vec![0.0; links.len()];
        for (targets, mass) in links.iter().zip(&scores) {
            for &target in targets {
                next[target as usize] += (1.0 - alpha) * mass / targets.len() as f64;
            }
        }
        next[seed as usize] += 1.0 - next.iter().sum::<f64>();
        scores = next;
    }
    scores
}

/// The closed form of the score of the node `steps` after the seed on a directed cycle.
fn on_cycle(len: u32, steps: u32, alpha: f64) -> f64 {
    alpha * (1.0 - alpha).powi(steps as i32) / (1.0 - (1.0 - alpha).powi(len as i32))
}

/// A cycle is the classic way to break a Krylov method, and has a closed form.
#[test]
fn a_directed_cycle_decays_geometrically_in_either_direction() {
    let len = 300;
    for (alpha, stride) in [(0.05, 1), (0.05, len - 1), (1e-4, len - 1), (1e-4, 7), (1.0, 1)] {
        let walk = walk_of((0..len).map(|node| vec![(node + stride) % len]));
        let (scores, report) = from_seeds(&walk, &[0], SolverOptions { alpha, tolerance: 1e-8 });
        let error_at = |steps| (scores[0][(steps * stride % len) as usize] - on_cycle(len, steps, alpha)).abs();
        let error: f64 = (0..len).map(error_at).sum();
        assert!(error <= report.error_bound + 1e-12, "{alpha} {stride}: {error} {report:?}");
        assert!(report.error_bound <= 1e-8, "{alpha} {stride}: {report:?}");
    }
}

#[test]
fn random_graphs_match_power_iteration_within_the_reported_bound() {
    let mut random = fastrand::Rng::with_seed(7);
    for (len, tolerance) in [(5, 1e-8), (200, 1e-3), (200, 1e-12), (1500, 1e-8)] {
        // Few links make many components, self-loops and dead ends.
        let mut list = |_| (0..random.usize(0..4)).map(|_| random.u32(0..len)).collect::<BTreeSet<_>>();
        let links: Vec<Vec<u32>> = (0..len).map(|node| list(node).into_iter().collect()).collect();
        let seeds: Vec<u32> = (0..11).map(|seed| seed % len).collect();
        let (scores, report) =
            from_seeds(&walk_of(links.iter().cloned()), &seeds, SolverOptions { alpha: 0.05, tolerance });
        assert!(report.error_bound <= tolerance);
        for (&seed, scores) in seeds.iter().zip(scores) {
            let expected = power_iteration(&links, seed, 0.05);
            let error: f64 = scores.iter().zip(&expected).map(|(a, b)| (a - b).abs()).sum();
            assert!(error <= report.error_bound + 1e-13, "{error} {report:?}");
            let is_possible = |(&score, &expected): (&f64, &f64)| score >= 0.0 && (expected > 0.0 || score == 0.0);
            assert!(scores.iter().zip(&expected).all(is_possible));
        }
    }
}

#[test]
fn an_unattainable_tolerance_terminates_with_a_positive_error_bound() {
    let walk = walk_of((0..500).map(|node| vec![(node + 1) % 500, (node + 499) % 500]));
    let (_, report) = from_seeds(&walk, &[0], SolverOptions { alpha: 1e-4, tolerance: 1e-300 });
    assert!(report.error_bound > 0.0 && report.error_bound < 1e-9, "{report:?}");
}

/// The hubs give long rows, the large size gives several chunks, and the small α needs BiCGSTAB.
#[test]
fn large_graphs_with_hubs_match_power_iteration_on_any_thread_count() {
    let mut random = fastrand::Rng::with_seed(8);
    for (len, alpha, seeds) in [(70_000, 0.2, 1), (70_000, 0.3, 3), (2000, 0.005, 2)] {
        let list = |node: u32| {
            let near = (node + random.u32(1..50)) % len;
            let targets = [(node + 1) % len, near, random.u32(0..len), random.u32(0..5) * (len / 5)];
            BTreeSet::from(targets).into_iter().collect()
        };
        let links: Vec<Vec<u32>> = (0..len).map(list).collect();
        let walk = walk_of(links.iter().cloned());
        let seeds = &[1, len - 1, len / 3][..seeds];
        let on_threads = |threads| {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| from_seeds(&walk, seeds, SolverOptions { alpha, tolerance: 1e-11 }))
        };
        let (scores, report) = on_threads(3);
        let (single_threaded, _) = on_threads(1);
        assert!(scores == single_threaded);
        // Power iteration alone would need ln(1e-11) / ln(1 − α) passes, which is over 70.
        assert!(report.error_bound <= 1e-11 && report.iterations < 60, "{report:?}");
        for (&seed, scores) in seeds.iter().zip(scores) {
            let error: f64 = scores.iter().zip(power_iteration(&links, seed, alpha)).map(|(a, b)| (a - b).abs()).sum();
            assert!(error <= report.error_bound + 1e-12, "{error} {report:?}");
        }
    }
}

/// SOR diverges on the one-way cycle, and converges on the two-way ring downstream of it. The seed counts cover every
/// block width.
#[test]
fn one_way_and_mutual_links_match_power_iteration_in_blocks_of_any_width() {
    let list = |node: u32| match node {
        ..80 => vec![(node + 1) % 80, 80 + node],
        _ => BTreeSet::from([node, 80 + (node - 79) % 320, 80 + (node + 239) % 320]).into_iter().collect(),
    };
    let links: Vec<Vec<u32>> = (0..400).map(list).collect();
    let walk = walk_of(links.iter().cloned());
    for count in [1, 2, 3, 11, 30] {
        let seeds: Vec<u32> = (0..count).map(|nth| 13 * nth).collect();
        let (scores, report) = from_seeds(&walk, &seeds, SolverOptions::default());
        assert!(report.error_bound <= 1e-8, "{report:?}");
        for (&seed, scores) in seeds.iter().zip(scores) {
            let error: f64 = scores.iter().zip(power_iteration(&links, seed, 0.05)).map(|(a, b)| (a - b).abs()).sum();
            assert!(error <= report.error_bound + 1e-13, "{error} {report:?}");
        }
    }
}

/// On a two-way ring, each Gauss-Seidel sweep multiplies the error by (1 − α)², so it would need 90 sweeps for four
/// digits.
#[test]
fn sor_gains_four_digits_quickly_on_mutual_links_and_gives_up_on_a_one_way_cycle() {
    let len = 500;
    for (strides, should_stall) in [(&[1, len - 1][..], false), (&[1], true)] {
        let walk = &walk_of((0..len).map(|node| strides.iter().map(|stride| (node + stride) % len).collect()));
        let system = LinearSystem { walk, options: SolverOptions::default(), control: &Control::default() };
        let mut sor = sor::Sor::<1>::new(system, 0..walk.len(), Sweeps::Serial).unwrap();
        let stepped: Vec<_> = walk
            .nodes_by_position(system.control)
            .unwrap()
            .iter()
            .map(|&node| Lanes([if node == 0 { 0.05 } else { 0.0 }]))
            .collect();
        let residual = Residual { stepped: &stepped, norm: Lanes([0.05]), goal: Lanes([5e-6]) };
        let mut x = vec![Lanes::ZERO; walk.len()];
        let outcome = sor.correct(&mut x, residual).unwrap();
        assert!(outcome.has_stalled == should_stall && outcome.sweeps <= 45, "{strides:?}: {}", outcome.sweeps);
        let total: f64 = x.iter().map(|score| score.0[0]).sum();
        assert!((total - if should_stall { 0.0 } else { 1.0 }).abs() < 3e-4, "{strides:?}: {total}");
    }
}

/// The hub's long sum has a far larger rounding error than any other, and the walk has period two.
#[test]
fn a_star_matches_its_closed_form_under_an_unattainable_tolerance() {
    let leaves = 30_000;
    let walk = walk_of((0..=leaves).map(|node| if node == 0 { (1..=leaves).collect() } else { vec![0] }));
    for alpha in [0.02, 0.05, 0.3] {
        let (scores, report) = from_seeds(&walk, &[0], SolverOptions { alpha, tolerance: 1e-300 });
        assert!((scores[0][0] - 1.0 / (2.0 - alpha)).abs() < 1e-10 && report.error_bound < 1e-9, "{report:?}");
    }
}

#[test]
fn the_smallest_scores_keep_their_relative_accuracy() {
    let len = 300;
    let walk = walk_of((0..len).map(|node| vec![(node + 7) % len]));
    let teleport: Vec<f64> = (0..len).map(|node| f64::from(node == 0)).collect();
    for alpha in [0.8, 0.05, 1e-3] {
        let options = SolverOptions { alpha, tolerance: 1e-8 };
        let solved = solve_relative(&walk, &teleport, options, &Control::default()).unwrap();
        for steps in 1..len {
            let expected = on_cycle(len, steps, alpha);
            assert!((solved.inflows[(7 * steps % len) as usize] / expected - 1.0).abs() < 1e-7, "{alpha}, {steps}");
        }
    }
}

#[test]
fn a_reverse_push_gives_each_nodes_pagerank_at_the_targets() {
    let mut random = fastrand::Rng::with_seed(9);
    let list = |node: u32| BTreeSet::from([(node + 1) % 80, random.u32(0..80)]).into_iter().collect();
    let links: Vec<Vec<u32>> = (0..80).map(list).collect();
    let walk = walk_of(links.iter().cloned());
    let control = Control::default();
    for target in [3, 50] {
        let mut push = LocalPush::new(&walk, [(walk.positions[target], 1.0)], 0.1, &control).unwrap();
        push.run(1e-5, &control).unwrap();
        for node in 0..80 {
            let found = push.nodes().iter().find(|reached| reached.node == walk.positions[node]);
            let estimate = found.map_or(0.0, |reached| 0.1 * reached.visits());
            assert!((-1e-12..=1e-5).contains(&(power_iteration(&links, node as u32, 0.1)[target] - estimate)));
        }
    }
}

/// Solves for each of the `seeds` in regions. Returns each seed's own score, and whether node `probe` had any inflow.
fn own_scores_in_regions(walk: &Transitions, seeds: &[u32], probe: u32) -> (Vec<(f64, bool)>, Convergence) {
    let teleport = |solve: usize| Ok(Buffer::unleased(vec![(seeds[solve], 1.0)]));
    let consume = |solves: Range<usize>, solutions: &[Solution]| {
        let result = |(&seed, solution): (_, &Solution)| {
            (solution.restart + solution.inflow(seed), solution.inflow(probe) > 0.0)
        };
        Ok(seeds[solves].iter().zip(solutions).map(result).collect::<Vec<_>>())
    };
    let system = LinearSystem { walk, options: SolverOptions::default(), control: &Control::default() };
    let (blocks, report) = solve_in_regions(system, seeds.len(), teleport, consume).unwrap();
    assert!(report.error_bound <= system.options.tolerance);
    (blocks.concat(), report)
}

#[test]
fn regions_meet_the_error_bound_on_a_long_ring() {
    let ring = walk_of((0..20_000).map(|node| vec![(node + 1) % 20_000, (node + 19_999) % 20_000]));
    let seeds: Vec<u32> = (0..100).map(|solve| (solve * 37 % 100) * 11).collect();
    let (scores, report) = own_scores_in_regions(&ring, &seeds, 0);
    // The generating function of a simple walk's returns is 1 / √(1 − z²).
    let exact = 0.05 / (1.0 - 0.95f64.powi(2)).sqrt();
    assert!(scores.iter().all(|(score, _)| (score - exact).abs() <= report.error_bound));
}

/// A hundred triangles lead into a random graph, in which no region is enough.
#[test]
fn only_seeds_in_a_well_connected_component_are_solved_on_the_whole_graph() {
    let mut random = fastrand::Rng::with_seed(5);
    let list = |node: u32| match node {
        ..3000 => (0..4).map(|quarter| 750 * quarter + random.u32(..750)).collect(),
        _ => vec![node / 3 * 3 + (node + 1) % 3, random.u32(..3000)],
    };
    let links: Vec<Vec<u32>> = (0..3300).map(list).collect();
    let seeds: Vec<u32> = (0..100).map(|triangle| 3000 + 3 * triangle).chain([7, 1500]).collect();
    let (scores, report) = own_scores_in_regions(&walk_of(links.iter().cloned()), &seeds, links[7][0]);
    // A walker gets around its triangle with probability (0.95 / 2)³.
    let on_triangle = 0.05 / (1.0 - 0.475f64.powi(3));
    for (&seed, (score, has_reached_probe)) in seeds.iter().zip(scores) {
        let exact = if seed < 3000 { power_iteration(&links, seed, 0.05)[seed as usize] } else { on_triangle };
        assert!((score - exact).abs() <= report.error_bound + 1e-14, "{seed}: {score} for {exact}");
        assert_eq!(has_reached_probe, seed < 3000, "{seed}");
    }
}

/// The plain sweep is the reference. Most links of a grid's nodes are mutual, and a random one crosses between the parts.
#[test]
fn a_sweep_in_parts_converges_as_fast_as_a_plain_one_on_any_thread_count() {
    let mut random = fastrand::Rng::with_seed(10);
    let len = 400 * 400;
    let list = |node: u32| {
        let around = [1, 400, 401, len - 1, len - 400, len - 401].map(|step| (node + step) % len);
        BTreeSet::from_iter(around.into_iter().chain([random.u32(..len)])).into_iter().collect()
    };
    let walk = &walk_of((0..len).map(list));
    let system = LinearSystem { walk, options: SolverOptions::default(), control: &Control::default() };
    assert!(SweepPlan::new(walk, 0..walk.len(), system.control).unwrap().is_some());
    let solve_on = |threads, sweeps| {
        let teleports = [Buffer::unleased(vec![(5, 0.5), (80_000, 0.5)])];
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| block::solve(system, &teleports, sweeps)).unwrap()
    };
    let plain = solve_on(1, Sweeps::Serial);
    let in_parts = solve_on(3, Sweeps::Parallel);
    assert!(in_parts.inflows[..] == solve_on(1, Sweeps::Parallel).inflows[..]);
    let distance: f64 = plain.inflows.iter().zip(&in_parts.inflows).map(|(a, b)| (a - b).abs()).sum();
    assert!(distance <= 2e-8 && in_parts.report.error_bound <= 1e-8, "{distance} {:?}", in_parts.report);
    assert!(in_parts.report.iterations <= plain.report.iterations * 5 / 4, "{:?} {:?}", in_parts.report, plain.report);
}
