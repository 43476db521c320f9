//! Every field and option, once. Validation, the OpenAPI document and the command line's flags
//! are all made from these.

use strum::VariantNames;

use crate::cloud::Metric;
use crate::depth::Scope;
use crate::graph::Kernel;
use crate::neighbors::Method;

pub struct Parameter {
    pub name: &'static str,
    pub kind: Kind,
    pub about: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Integer {
        least: u64,
    },
    Number {
        least: f64,
        most: f64,
    },
    Flag,
    Choice(&'static [&'static str]),
    Text,
    /// Numbers in arrays nested between so many levels deep.
    Array {
        least: usize,
        most: usize,
    },
    Ids,
    Labels,
    Teleport,
    Neighbors,
}

impl Kind {
    pub fn is_scalar(self) -> bool {
        matches!(self, Self::Integer { .. } | Self::Number { .. } | Self::Flag | Self::Choice(_) | Self::Text)
    }
}

impl Parameter {
    /// Whether it has no use in a JSON body.
    pub fn is_for_files(&self) -> bool {
        FOR_TABLES.iter().chain(&[INDICES, DISTANCES]).any(|other| other.name == self.name)
    }
}

macro_rules! parameters {
    ($($constant:ident $name:literal $kind:expr, $about:literal;)+) => {
        $(pub const $constant: Parameter = Parameter { name: $name, kind: $kind, about: $about };)+
    };
}

const MATRIX: Kind = Kind::Array { least: 2, most: 2 };
const VECTOR: Kind = Kind::Array { least: 1, most: 1 };
const COUNT: Kind = Kind::Integer { least: 0 };

parameters! {
    POINTS "points" MATRIX, "n rows of d finite numbers.";
    NEIGHBORS "neighbors" Kind::Neighbors, "Instead of `points`: n×k `indices` and `distances` from your own search. A row's own index and -1 padding are dropped.";
    INDICES "indices" MATRIX, "The `indices` of `neighbors`, as a part or file of their own.";
    DISTANCES "distances" MATRIX, "The `distances` of `neighbors`, as a part or file of their own.";
    IDS "ids" Kind::Ids, "n distinct strings or 64-bit integers, echoed exactly. Default: row numbers from 0.";
    LABELS "labels" Kind::Labels, "n strings, integers or booleans; null for a point that is in no class.";
    TELEPORT "teleport" Kind::Teleport, "Where walkers restart: n weights, {\"ids\": [...], \"weights\": [...]} or {\"label\": L}. Default: one ranking per label, or one over all points.";

    K "k" Kind::Integer { least: 1 }, "Neighbours per point. Default: chosen from the data, at least 10.";
    METRIC "metric" Kind::Choice(Metric::VARIANTS), "`cosine` scales every vector to length 1 first. Default: euclidean.";
    STANDARDIZE "standardize" Kind::Flag, "Scale each column to unit variance first. Default: false.";
    KERNEL "kernel" Kind::Choice(Kernel::VARIANTS), "How an edge's weight falls with its length. Default: gaussian.";
    SEARCH "search" Kind::Choice(Method::VARIANTS), "How neighbours are found; `auto` is the fastest way to reach `recall`. Default: auto.";
    RECALL "recall" Kind::Number { least: 0.01, most: 1.0 }, "The share of true neighbours that an approximate search must find. Default: 0.99.";

    RADIUS "radius" Kind::Number { least: 1e-140, most: 1e140 }, "Link each point to all points within this distance, instead of to k.";
    DRIFT "drift" Kind::Array { least: 1, most: 2 }, "Moves the middle of each neighbourhood: one vector, or one per point.";
    SHAPE "shape" Kind::Array { least: 2, most: 3 }, "Applied to offsets before they are measured: one d×d matrix of full rank, or one per point.";
    PERIOD "period" VECTOR, "d side lengths: the points lie on a torus.";

    TELEPORT_PROBABILITY "teleport_probability" Kind::Number { least: 1e-4, most: 1.0 }, "The chance that a walker restarts at each step. Default: 0.05.";
    TOLERANCE "tolerance" Kind::Number { least: 1e-16, most: 1.0 }, "Bound on the L1 error of each score vector. Default: 1e-8.";

    SCOPE "scope" Kind::Choice(Scope::VARIANTS), "Whether a label's ranking lists its members or all points. Default: members.";
    TOP "top" COUNT, "List only so many of the deepest points of each ranking.";
    BOTTOM "bottom" COUNT, "List only so many of the most outlying points of each ranking.";
    SUSPECTS "suspects" COUNT, "Also list so many points whose label looks wrong, most suspect first.";

    VECTORS "vectors" COUNT, "Give so many points at each end of a ranking, and so many suspects of each label, their `vector`. Default: 0.";
    PROJECTION "projection" Kind::Flag, "Also return two coordinates for every point, to plot it by. Default: false.";
    LABEL "label" Kind::Text, "Only this class.";

    SOURCE "source" VECTOR, "The right-hand side v: n numbers of any sign, used as given.";
    INITIAL "initial" VECTOR, "The surfer's normalized state u at time 0: n numbers. Needs `steps`.";
    STEPS "steps" COUNT, "Return the state after so many steps from `initial`, instead of the steady state.";

    LABEL_COLUMN "label_column" Kind::Text, "A table's column of labels, by name or by number from 0.";
    ID_COLUMN "id_column" Kind::Text, "A table's column of ids, by name or by number from 0.";
    TELEPORT_COLUMN "teleport_column" Kind::Text, "A table's column of teleport weights, by name or by number from 0.";
    IGNORE_COLUMNS "ignore_columns" Kind::Text, "Columns of a table to leave out, separated by commas.";
    HEADER "header" Kind::Flag, "Whether a table's first row names its columns. Default: detected.";
    DELIMITER "delimiter" Kind::Choice(super::table::Delimiter::VARIANTS), "What separates a table's cells. Default: detected.";
    DECIMAL "decimal" Kind::Choice(super::table::Decimal::VARIANTS), "A table's decimal mark; the other mark may then group thousands. Default: detected.";
}

/// What a route accepts.
#[derive(Clone, Copy)]
pub struct Accepted(&'static [&'static [Parameter]]);

impl Accepted {
    pub fn iter(self) -> impl Iterator<Item = &'static Parameter> {
        self.0.iter().copied().flatten()
    }
}

const CLOUD: &[Parameter] = &[POINTS, NEIGHBORS, INDICES, DISTANCES, IDS, LABELS];
const NEAREST: &[Parameter] = &[K, METRIC, STANDARDIZE, KERNEL, SEARCH, RECALL];
const GEOMETRY: &[Parameter] = &[RADIUS, DRIFT, SHAPE, PERIOD];
const SOLVER: &[Parameter] = &[TELEPORT_PROBABILITY, TOLERANCE];
const RANKING: &[Parameter] = &[TELEPORT, SCOPE, TOP, BOTTOM, SUSPECTS, VECTORS, PROJECTION];
const COLUMNS: &[Parameter] = &[LABEL_COLUMN, ID_COLUMN];
const DIALECT: &[Parameter] = &[IGNORE_COLUMNS, HEADER, DELIMITER, DECIMAL];
pub const FOR_TABLES: &[Parameter] =
    &[LABEL_COLUMN, ID_COLUMN, TELEPORT_COLUMN, IGNORE_COLUMNS, HEADER, DELIMITER, DECIMAL];

pub const RANK: Accepted = Accepted(&[CLOUD, NEAREST, GEOMETRY, SOLVER, RANKING, FOR_TABLES]);
pub const SOLVE: Accepted = Accepted(&[&[POINTS, SOURCE, INITIAL, STEPS, KERNEL], GEOMETRY, SOLVER, DIALECT]);
pub const PREVIEW: Accepted = Accepted(&[FOR_TABLES]);
pub const PUT: Accepted = Accepted(&[CLOUD, NEAREST, GEOMETRY, COLUMNS, DIALECT]);
pub const RANK_STORED: Accepted = Accepted(&[SOLVER, RANKING]);
pub const MEDIANS: Accepted = Accepted(&[&[TOP, LABEL]]);
pub const SCORE: Accepted = Accepted(&[&[POINTS, IDS, LABELS], COLUMNS, DIALECT]);
pub const NOTHING: Accepted = Accepted(&[]);
