//! Finds the most typical and the least typical image of each digit, and classifies images that were held out.
//!
//!     cargo run --release --no-default-features --example digits

use std::error::Error;

use depthrank::Ranker;

const PIXELS: usize = 64;
const HELD_OUT: usize = 200;

fn main() -> Result<(), Box<dyn Error>> {
    let mut labels: Vec<usize> = Vec::new();
    let mut pixels: Vec<f32> = Vec::new();
    for line in include_str!("digits.csv").lines().skip(1) {
        let (label, image) = line.split_once(',').ok_or("a line has no label")?;
        labels.push(label.parse()?);
        for pixel in image.split(',') {
            pixels.push(pixel.parse()?);
        }
    }
    let (labels, new_labels) = labels.split_at(labels.len() - HELD_OUT);
    let (images, new_images) = pixels.split_at(labels.len() * PIXELS);

    let fitted = Ranker::new().labels(labels.iter().copied()).fit(images, PIXELS)?;
    for warning in fitted.warnings() {
        eprintln!("warning: {}", warning.message);
    }
    for ranking in fitted.rank()? {
        if let (Some(digit), [median, .., last]) = (ranking.label, &ranking.points[..]) {
            println!("digit {digit}: the median is row {}, and the least typical is row {}", median.row, last.row);
        }
    }

    let scores = fitted.score(new_images)?;
    let correct = scores.iter().zip(new_labels).filter(|&(score, &label)| score.label == Some(label)).count();
    println!("{correct} of {HELD_OUT} new images fit their own digit best");

    let graph = fitted.graph()?;
    println!("the graph has {} points and {} edges", graph.rows(), graph.nnz());
    Ok(())
}
