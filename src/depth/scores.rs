//! Every point's score for a teleport, whether the walk ran on all points or on landmarks.

use std::ops::Range;

use super::landmarks::{FirstStep, Landmarks};
use super::model::Model;
use super::order::Entry;
use super::spread::Senders;
use crate::cloud::{Labels, Matrix, Sites, Subset};
use crate::control::Control;
use crate::error::Result;
use crate::pagerank::{self, Report, Settings, Solution, Teleport};

/// A teleport distribution over the rows of a cloud.
pub enum Start {
    Everywhere,
    Class(usize),
    /// Shares that sum to 1. It is always solved for alone.
    Rows(Vec<(u32, f64)>),
}

impl Start {
    /// One for each class, or without labels one for all points.
    pub fn defaults(labels: &Labels) -> Vec<Self> {
        if labels.class_count() == 0 {
            vec![Self::Everywhere]
        } else {
            (0..labels.class_count()).map(Self::Class).collect()
        }
    }

    pub fn class(&self) -> Option<usize> {
        if let Self::Class(class) = self { Some(*class) } else { None }
    }

    fn rows(&self) -> Option<&[(u32, f64)]> {
        if let Self::Rows(shares) = self { Some(shares) } else { None }
    }

    pub fn shares(&self, model: &Model) -> Vec<(u32, f64)> {
        match self {
            Self::Everywhere => (0..model.ids.len() as u32).map(|row| (row, 1.0 / model.ids.len() as f64)).collect(),
            Self::Class(class) => {
                let members = model.labels.members(*class);
                members.iter().map(|&row| (row, 1.0 / members.len() as f64)).collect()
            }
            Self::Rows(shares) => shares.clone(),
        }
    }
}

pub struct Scores<'a> {
    model: &'a Model,
    pub start: &'a Start,
    /// By row, for [`Start::Rows`].
    shares: Vec<f64>,
    solution: Solution<'a>,
    /// What each copy of each site gets from the landmarks, if there are any.
    spread: Option<Vec<f64>>,
    precision: f64,
}

impl Scores<'_> {
    /// Each node's score divided by its degree. With landmarks, not for [`Start::Rows`].
    pub fn rates(&self) -> Vec<f64> {
        let degrees =
            self.model.landmarks.as_ref().map_or(&self.model.graph.walk.degrees, |landmarks| &landmarks.degrees);
        let mut rates = self.solution.scores(&self.model.teleport(self.start));
        to_rates(&mut rates, degrees, 1.0);
        rates
    }

    pub fn entry(&self, row: u32) -> Entry {
        let (sites, reach2) = self.model.all_sites();
        let site = sites.of_row[row as usize];
        let inflow = match &self.spread {
            Some(inflows) => inflows[site as usize],
            None => self.solution.inflow(site) / f64::from(sites.copies[site as usize]),
        };
        let labels = &self.model.labels;
        let share = match *self.start {
            Start::Everywhere => 1.0 / sites.of_row.len() as f64,
            Start::Class(class) => f64::from(labels.class_of(row) == Some(class)) / labels.members(class).len() as f64,
            Start::Rows(_) => self.shares[row as usize],
        };
        Entry::new(row, self.solution.restart * share + inflow, reach2[site as usize], self.precision)
    }
}

impl Model {
    /// The sites of the whole cloud, and what breaks their ties.
    pub fn all_sites(&self) -> (&Sites, &[f64]) {
        match &self.landmarks {
            Some(landmarks) => (&landmarks.sites, &landmarks.reach2),
            None => (&self.graph.sites, &self.graph.reach2),
        }
    }

    fn on_landmarks(&self) -> Option<(&Landmarks, &Matrix)> {
        Some((self.landmarks.as_ref()?, &self.space.as_ref()?.0))
    }

    /// A teleport on the nodes of the graph. With landmarks, `start` must not be [`Start::Rows`].
    fn teleport(&self, start: &Start) -> Teleport {
        match &self.landmarks {
            Some(landmarks) => landmarks
                .uniform(&self.graph, |row| start.class().is_none_or(|class| self.labels.class_of(row) == Some(class))),
            None => start
                .shares(self)
                .into_iter()
                .map(|(row, share)| (self.graph.sites.of_row[row as usize], share))
                .collect(),
        }
    }
}

/// Solves for `starts` a block at a time. With `members_only`, the scores of a class hold only for
/// its members.
pub fn solve<T: Send>(
    model: &Model,
    starts: &[Start],
    members_only: bool,
    settings: Settings,
    control: &Control,
    consume: impl Fn(Range<usize>, &[Scores]) -> Result<T> + Sync,
) -> Result<(Vec<T>, Report)> {
    let first_step = match (model.on_landmarks(), starts) {
        (Some((landmarks, matrix)), [Start::Rows(shares)]) => {
            Some(landmarks.first_step(matrix, &model.graph, model.kernel, shares, control)?)
        }
        _ => None,
    };
    let teleport =
        |solve: usize| first_step.as_ref().map_or_else(|| model.teleport(&starts[solve]), |step| step.landing.clone());
    let score_block = |solves: Range<usize>, solutions: &[Solution]| {
        let block = &starts[solves.clone()];
        let mut spreads = Vec::new().into_iter();
        if let Some((landmarks, matrix)) = model.on_landmarks() {
            let masses = solves.clone().zip(solutions).map(|(solve, solution)| solution.scores(&teleport(solve)));
            let spreading = Spreading { model, landmarks, matrix, alpha: settings.alpha, control };
            spreads =
                spreading.inflows(masses.collect(), first_step.as_ref(), members_only.then_some(block))?.into_iter();
        }
        let scores = |(start, &solution)| {
            let mut shares = Vec::new();
            if let Some(rows) = Start::rows(start) {
                shares.resize(model.ids.len(), 0.0);
                rows.iter().for_each(|&(row, share)| shares[row as usize] += share);
            }
            Scores {
                model,
                start,
                shares,
                solution,
                spread: spreads.next(),
                precision: settings.alpha * settings.tolerance,
            }
        };
        consume(solves, &block.iter().zip(solutions).map(scores).collect::<Vec<_>>())
    };
    pagerank::solve(&model.graph.walk, &model.packing, starts.len(), teleport, settings, control, score_block)
}

struct Spreading<'a> {
    model: &'a Model,
    landmarks: &'a Landmarks,
    matrix: &'a Matrix,
    alpha: f64,
    control: &'a Control,
}

impl Spreading<'_> {
    /// What each point gets when walkers leave the landmarks, where their shares are `masses`.
    fn inflows(
        &self,
        mut masses: Vec<Vec<f64>>,
        first_step: Option<&FirstStep>,
        members_of: Option<&[Start]>,
    ) -> Result<Vec<Vec<f64>>> {
        let Self { model, landmarks, matrix, alpha, control } = *self;
        let mut inflows = vec![vec![0.0; landmarks.sites.len()]; masses.len()];
        let mut on_landmarks = 1.0 - alpha;
        if let Some(step) = first_step {
            // r = α v + α β Pᵀ v + β² Pᵀ pagerank(Pᵀ v), where β = 1 − α.
            let seeds = Senders::new(
                Subset { matrix, rows: &step.rows },
                step.reach2.clone(),
                step.has_copies.clone(),
                model.kernel,
            );
            let mut rates = step.shares.clone();
            to_rates(&mut rates, &landmarks.receivers.survey(&seeds, control)?.0, alpha * (1.0 - alpha));
            landmarks.receivers.spread(&seeds, &[rates], None, &mut inflows, control)?;
            on_landmarks *= 1.0 - alpha;
        }
        masses.iter_mut().for_each(|masses| to_rates(masses, &landmarks.degrees, on_landmarks));

        let classes: Option<Vec<usize>> = members_of.and_then(|starts| starts.iter().map(Start::class).collect());
        let wanted = classes.map(|classes| {
            let mut wanted = vec![false; landmarks.sites.len()];
            classes
                .iter()
                .flat_map(|&class| model.labels.members(class))
                .for_each(|&row| wanted[landmarks.sites.of_row[row as usize] as usize] = true);
            wanted
        });
        let senders = landmarks.senders(matrix, &model.graph, model.kernel);
        landmarks.receivers.spread(&senders, &masses, wanted.as_deref(), &mut inflows, control)?;
        Ok(inflows)
    }
}

/// Turns what each sender holds into what it sends along a unit of weight, times `factor`.
fn to_rates(masses: &mut [f64], degrees: &[f64], factor: f64) {
    masses
        .iter_mut()
        .zip(degrees)
        .for_each(|(mass, &degree)| *mass = if degree > 0.0 { *mass * factor / degree } else { 0.0 });
}
