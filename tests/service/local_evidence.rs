//! What the nearest neighbours reveal about wide vectors that are not far from their class.

use std::f64::consts::TAU;

use serde_json::json;

use crate::support::clouds::{Cloud, gaussian, uniform};
use crate::support::density_oracle::{self, distance};
use crate::support::{Server, column, numbers};

/// Points around many centres in 64 dimensions. Their distances from their centres vary threefold.
fn around(centres: &[Vec<f64>], count: usize, seed: u64) -> Cloud {
    let noise = gaussian(count, 64, seed).into_iter().zip(uniform(count, 1, seed + 1));
    let point = |((noise, spread), centre): ((Vec<f64>, Vec<f64>), &Vec<f64>)| {
        centre.iter().zip(noise).map(|(centre, noise)| centre + (0.2 + 0.4 * spread[0]) * noise).collect()
    };
    noise.zip(centres.iter().cycle()).map(point).collect()
}

#[test]
fn rough_and_spiked_curves_are_flagged_among_smooth_ones() {
    let curve = |parameters: &Vec<f64>| {
        let height =
            |time: f64| (1.0 + parameters[0]) * (TAU * (time + 0.3 * parameters[1])).sin() + 3.0 * parameters[2];
        (0..80).map(|step| height(f64::from(step) / 80.0)).collect::<Vec<_>>()
    };
    let mut curves: Cloud = uniform(600, 3, 1).iter().map(curve).collect();
    for (row, (curve, noise)) in curves.iter_mut().zip(gaussian(600, 80, 2)).enumerate() {
        let roughness = if row < 4 { 0.25 } else { 0.02 };
        curve.iter_mut().zip(noise).for_each(|(height, noise)| *height += roughness * noise);
        if (4..8).contains(&row) {
            curve[9 * row] += 2.0;
        }
    }
    let server = Server::start();
    let answer = server.rank(json!({"points": curves, "order": "input"}));
    let flagged: Vec<usize> = (0..600).filter(|&row| answer["rows"]["outlier"][row] == true).collect();
    assert_eq!(flagged, [0, 1, 2, 3, 4, 5, 6, 7]);
    density_oracle::rank_vectors(&curves[..250], &[0; 250])
        .assert_matches(&server.rank(json!({"points": curves[..250]})), 1e-2);
}

#[test]
fn new_points_between_the_stored_groups_are_foreign_although_they_are_central() {
    let centres = gaussian(40, 64, 5);
    let stored = around(&centres, 800, 6);
    let between = |pair: &[Vec<f64>]| pair[0].iter().zip(&pair[1]).map(|(a, b)| (a + b) / 2.0).collect();
    let foreign = around(&centres.windows(2).map(between).collect::<Cloud>(), 100, 8);
    let familiar = around(&centres, 100, 10);
    let server = Server::start();
    server.put("d", &json!({"points": stored})).ok();
    let auc = |measure: &dyn Fn(&Cloud) -> Vec<f64>| {
        let (foreign, familiar) = (measure(&foreign), measure(&familiar));
        foreign.iter().map(|high| familiar.iter().filter(|&low| low < high).count()).sum::<usize>() as f64 / 1e4
    };
    let ours = auc(&|points| {
        numbers(&column(
            &server.post("/v1/datasets/d/score", &json!({"points": points})).ok()["points"],
            "outlyingness",
        ))
    });
    let nearest = |point: &Vec<f64>| stored.iter().map(|other| distance(point, other)).fold(f64::MAX, f64::min);
    let peer = auc(&|points| points.iter().map(nearest).collect());
    assert!(ours > 0.9 && ours > peer - 0.02, "{ours} against {peer}");
}

#[test]
fn p_values_of_unlabelled_new_points_are_calibrated_in_classes_with_wrong_labels() {
    let centres = gaussian(20, 64, 5);
    let labels: Vec<usize> = (0..2000).map(|row| (row + usize::from(row % 13 == 0)) % 4).collect();
    let server = Server::start();
    server.put("d", &json!({"points": around(&centres, 2000, 6), "labels": labels})).ok();
    let scored = server.post("/v1/datasets/d/score", &json!({"points": around(&centres, 1000, 10)})).ok();
    let p_values = numbers(&column(&scored["points"], "p_value"));
    // The vote puts the wrong 8% last among the stored points. A penalty of 0 for the new ones would flag almost none.
    let flagged = p_values.iter().filter(|&&p_value| p_value <= 0.2).count();
    assert!((100..250).contains(&flagged), "{flagged} of 1,000");
    let outliers = numbers(&column(&scored["points"], "outlyingness")).iter().filter(|&&value| value >= 5.0).count();
    assert!(outliers <= 10, "{outliers} of 1,000");
}
