//! The answer to a ranking.

use std::borrow::Cow;
use std::io::{self, Write};

use serde::{Serialize, Serializer};
use utoipa::ToSchema;

use super::common::{GraphAnswer, SolverAnswer, Timings, WarningAnswer, warnings};
use super::encoding::{Answer, csv_cell};
use super::schemas;
use crate::cloud::{Cloud, Name};
use crate::control::Control;
use crate::depth::{self, Dataset, Plan, Rankings, Scope};
use crate::error::Result;

#[derive(Serialize, ToSchema)]
pub struct RankAnswer<'a> {
    /// Sorted by label.
    pub rankings: Vec<RankingAnswer<'a>>,
    /// Present if asked for; most suspect first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub suspects: Option<Vec<SuspectAnswer<'a>>>,
    /// Present if asked for, unless the graph is from `neighbors`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub projection: Option<Vec<Plotted<'a>>>,
    /// `density` or `uniform`.
    pub weighting: &'static str,
    pub graph: GraphAnswer<'a>,
    pub solver: SolverAnswer,
    pub timings_ms: Timings,
    pub warnings: Vec<WarningAnswer<'a>>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Ranking)]
pub struct RankingAnswer<'a> {
    #[schema(schema_with = schemas::label, required)]
    pub label: Option<&'a Name>,
    /// How many points were ranked, listed or not.
    pub size: usize,
    pub median: Point<'a>,
    /// Deepest first.
    #[schema(value_type = Vec<Point>)]
    pub points: Points<'a>,
}

#[derive(Serialize, ToSchema)]
pub struct Point<'a> {
    #[schema(schema_with = schemas::id)]
    pub id: Cow<'a, Name>,
    /// The point's own label, under `scope: all`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::label, required = false)]
    pub label: Option<Option<&'a Name>>,
    /// 1 for the median.
    pub rank: u32,
    /// PageRank, which sums to 1 over the points of the graph that it ran on.
    pub score: f64,
    /// The share of the ranking's points that are no deeper.
    pub depth: f64,
    /// Under density weighting: 1 for the ranking's middle point, and larger the farther out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub outlyingness: Option<f64>,
    /// The point as distances see it, after any `standardize` or `cosine`; see `vectors`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub vector: Option<Vec<f64>>,
}

fn vector_of(cloud: &Cloud, row: u32, is_wanted: bool) -> Option<Vec<f64>> {
    cloud.space.as_ref().filter(|_| is_wanted).map(|space| space.matrix.row(row))
}

/// A point's own coordinates if it has at most two, else its place on the two principal axes.
#[derive(Serialize, ToSchema)]
pub struct Plotted<'a> {
    #[schema(schema_with = schemas::id)]
    pub id: Cow<'a, Name>,
    pub x: f64,
    pub y: f64,
}

/// Makes each [`Point`] only as it is written.
#[derive(Clone, Copy)]
pub struct Points<'a> {
    cloud: &'a Cloud,
    ranked: &'a [depth::Ranked],
    size: usize,
    vectors: usize,
    own_labels: bool,
}

impl<'a> Points<'a> {
    fn point(self, ranked: &depth::Ranked) -> Point<'a> {
        let from_end = (ranked.rank as usize - 1).min(self.size - ranked.rank as usize);
        let vector = vector_of(self.cloud, ranked.row, from_end < self.vectors);
        let label = self.own_labels.then(|| self.cloud.labels.of_row(ranked.row));
        Point {
            id: self.cloud.ids.of_row(ranked.row),
            label,
            rank: ranked.rank,
            score: ranked.score,
            depth: ranked.depth,
            outlyingness: ranked.outlyingness,
            vector,
        }
    }

    pub fn iter(self) -> impl Iterator<Item = Point<'a>> {
        self.ranked.iter().map(move |ranked| self.point(ranked))
    }
}

impl Serialize for Points<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Suspect)]
pub struct SuspectAnswer<'a> {
    #[schema(schema_with = schemas::id)]
    pub id: Cow<'a, Name>,
    #[schema(schema_with = schemas::label, required)]
    pub label: Option<&'a Name>,
    /// The label that a walk from the point meets most, which may be its own.
    #[schema(schema_with = schemas::label)]
    pub suggested_label: &'a Name,
    /// The share of its own label among those that the walk meets.
    pub label_support: f64,
    /// The point as distances see it, after any `standardize` or `cosine`; see `vectors`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub vector: Option<Vec<f64>>,
}

impl<'a> RankAnswer<'a> {
    pub fn new(dataset: &'a Dataset, plan: &Plan, result: &'a Rankings, control: &Control) -> Result<Self> {
        let cloud = &dataset.cloud;
        let [suspects, plotted] = [result.suspects.as_ref().map(Vec::len), result.projection.as_ref().map(Vec::len)]
            .map(Option::unwrap_or_default);
        let vectors = suspects.min(plan.options.vectors.saturating_mul(cloud.labels.class_count()))
            + plan.options.vectors.min(1) * plan.solves();
        control.reserve(
            suspects * size_of::<SuspectAnswer>()
                + plotted * size_of::<Plotted>()
                + 8 * vectors * cloud.dimensions().unwrap_or(0),
        )?;
        let ranking = |ranking: &'a depth::Ranking| {
            let points = Points {
                cloud,
                ranked: &ranking.points,
                size: ranking.size,
                vectors: plan.options.vectors,
                own_labels: plan.options.scope == Scope::All,
            };
            RankingAnswer {
                label: ranking.class.map(|class| cloud.labels.name(class)),
                size: ranking.size,
                median: points.point(&ranking.median),
                points,
            }
        };
        let mut suspects_by_class = vec![0; cloud.labels.class_count()];
        let suspect = |suspect: &depth::Suspect| {
            let earlier = &mut suspects_by_class[cloud.labels.class_of(suspect.row).unwrap_or(0)];
            *earlier += 1;
            SuspectAnswer {
                id: cloud.ids.of_row(suspect.row),
                label: cloud.labels.of_row(suspect.row),
                suggested_label: cloud.labels.name(suspect.suggested),
                label_support: suspect.support,
                vector: vector_of(cloud, suspect.row, *earlier <= plan.options.vectors),
            }
        };
        let plotted = |(row, &[x, y]): (u32, &[f64; 2])| Plotted { id: cloud.ids.of_row(row), x, y };
        Ok(Self {
            rankings: result.rankings.iter().map(ranking).collect(),
            suspects: result.suspects.as_ref().map(|suspects| suspects.iter().map(suspect).collect()),
            projection: result.projection.as_ref().map(|places| (0..).zip(places).map(plotted).collect()),
            weighting: plan.weighting.into(),
            graph: (&result.summary).into(),
            solver: SolverAnswer::new(result.report, plan.solver),
            timings_ms: Timings::of(control),
            warnings: warnings(dataset.warnings.iter().chain(&result.summary.warnings).chain(&result.warnings)),
        })
    }
}

impl Answer for RankAnswer<'_> {
    fn write_csv(&self, out: &mut impl Write) -> io::Result<()> {
        out.write_all(b"label,id,rank,score,depth\n")?;
        for ranking in &self.rankings {
            let label = csv_cell(ranking.label);
            for point in ranking.points.iter() {
                writeln!(
                    out,
                    "{label},{},{},{:?},{:?}",
                    csv_cell(Some(&point.id)),
                    point.rank,
                    point.score,
                    point.depth
                )?;
            }
        }
        Ok(())
    }
}
