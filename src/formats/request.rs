//! Fields into the checked requests that the pipeline takes.

use super::body::Upload;
use super::fields::{Fields, vector};
use super::meter::{Meter, Tensor};
use super::parameters::*;
use super::table::{self, Preview};
use crate::cloud::{Ids, Labels, Matrix, Name, Values};
use crate::control::{Control, Step};
use crate::depth::{Cloud, Equation, GraphOptions, Model, Plan, RankOptions, Source, Teleport};
use crate::error::{Code, Result, Warning, quoted, refuse};
use crate::limits::Limits;
use crate::neighbors::{Field, Geometry};
use crate::pagerank::Settings;

/// A cloud, and how to build its graph.
pub struct GraphRequest {
    pub cloud: Cloud,
    pub options: GraphOptions,
    /// About how the input was read.
    pub warnings: Vec<Warning>,
}

pub struct RankRequest {
    pub graph: GraphRequest,
    pub plan: Plan,
}

impl RankRequest {
    pub fn read(fields: Fields, upload: Upload, limits: &Limits, control: &Control) -> Result<Self> {
        let mut reader = Reader::new(fields, upload, limits, control)?;
        let graph = reader.graph()?;
        let plan = reader.plan(&graph.cloud.ids, &graph.cloud.labels)?;
        Ok(Self { graph, plan })
    }
}

impl GraphRequest {
    pub fn read(fields: Fields, upload: Upload, limits: &Limits, control: &Control) -> Result<Self> {
        Reader::new(fields, upload, limits, control)?.graph()
    }
}

/// A ranking of a stored dataset.
pub fn read_plan(fields: Fields, upload: Upload, model: &Model, limits: &Limits, control: &Control) -> Result<Plan> {
    Reader::new(fields, upload, limits, control)?.plan(&model.ids, &model.labels)
}

/// New points for a stored dataset.
pub struct ScoreRequest {
    pub points: Matrix,
    pub ids: Ids,
    pub classes: Vec<Option<usize>>,
    pub warnings: Vec<Warning>,
}

impl ScoreRequest {
    pub fn read(fields: Fields, upload: Upload, model: &Model, limits: &Limits, control: &Control) -> Result<Self> {
        let mut reader = Reader::new(fields, upload, limits, control)?;
        let points = required(&POINTS, reader.points()?)?;
        limits.check_answer(points.rows() as u64)?;
        if let Some((given, stored)) =
            reader.fields.columns.iter().zip(&model.columns).find(|(given, stored)| given != stored)
        {
            refuse!(
                InvalidData,
                "the table has the column {} where the dataset has {}; send the dataset's columns in their order, or no header",
                quoted(given),
                quoted(stored)
            );
        }
        let labels =
            reader.fields.names(&LABELS, points.rows(), reader.meter)?.unwrap_or_else(|| vec![None; points.rows()]);
        let class = |(row, label): (usize, Option<Name>)| {
            label
                .map(|label| model.labels.find(&label))
                .transpose()
                .map_err(|error| error.within(&format!("`labels`: row {row}")))
        };
        let classes = labels.into_iter().enumerate().map(class).collect::<Result<_>>()?;
        Ok(Self { ids: reader.ids(points.rows())?, points, classes, warnings: reader.fields.warnings })
    }
}

pub fn read_preview(mut fields: Fields, upload: Upload, limits: &Limits, control: &Control) -> Result<Preview> {
    upload.preview(&table::Options::take(&mut fields)?.inferring(), Meter { limits, control })
}

pub fn read_equation(fields: Fields, upload: Upload, limits: &Limits, control: &Control) -> Result<Equation> {
    let mut reader = Reader::new(fields, upload, limits, control)?;
    let points = required(&POINTS, reader.points()?)?;
    let geometry = required(&RADIUS, reader.geometry(&points)?)?;
    let source = required(&SOURCE, reader.vector(&SOURCE, points.rows(), "points")?)?;
    let time = match (reader.vector(&INITIAL, points.rows(), "points")?, reader.fields.integer(&STEPS)?) {
        (None, None) => None,
        (Some(initial), Some(steps)) => Some((initial, steps)),
        _ => refuse!(InvalidOption, "`initial` and `steps` must be given together"),
    };
    Ok(Equation {
        points,
        geometry,
        kernel: reader.fields.choice(&KERNEL)?.unwrap_or_default(),
        settings: reader.settings()?,
        source,
        time,
    })
}

fn required<T>(parameter: &Parameter, value: Option<T>) -> Result<T> {
    value.ok_or_else(|| Code::InvalidData.because(format!("`{}` is missing: {}", parameter.name, parameter.about)))
}

struct Reader<'a> {
    fields: Fields,
    meter: Meter<'a>,
}

impl<'a> Reader<'a> {
    fn new(mut fields: Fields, upload: Upload, limits: &'a Limits, control: &'a Control) -> Result<Self> {
        control.begin(Step::Parse, 1)?;
        let meter = Meter { limits, control };
        upload.read_into(&mut fields, meter)?;
        // Reading a table takes these, so any that is left was meant for one.
        fields.forbid(FOR_TABLES, "only applies to a table, and the points are not one")?;
        Ok(Self { fields, meter })
    }

    fn matrix(&self, tensor: Tensor, name: &str) -> Result<Matrix> {
        tensor.into_matrix(self.meter.limits).map_err(|error| error.within(&format!("`{name}`")))
    }

    fn points(&mut self) -> Result<Option<Matrix>> {
        self.fields.tensor(&POINTS, self.meter)?.map(|tensor| self.matrix(tensor, POINTS.name)).transpose()
    }

    fn source(&mut self) -> Result<Source> {
        let Some([indices, mut distances]) = self.fields.neighbors(self.meter)? else {
            return required(&POINTS, self.points()?).map(Source::Points);
        };
        self.fields.forbid(
            &[POINTS, METRIC, STANDARDIZE, SEARCH, RECALL, RADIUS],
            "cannot be combined with `neighbors`, which already are the result of a search",
        )?;
        let indices = self.matrix(indices, "neighbors.indices")?;
        if distances.values.len() == indices.values().len() {
            // Searches pad short rows with an infinite distance.
            let mut values = distances.values.into_doubles();
            for (at, distance) in values.iter_mut().enumerate().filter(|(_, distance)| !distance.is_finite()) {
                if indices.get((at / indices.columns()) as u32, at % indices.columns()) == -1.0 {
                    *distance = 0.0;
                }
            }
            distances.values = Values::Double(values);
        }
        Ok(Source::Neighbors { indices, distances: self.matrix(distances, "neighbors.distances")? })
    }

    fn ids(&mut self, count: usize) -> Result<Ids> {
        self.fields.names(&IDS, count, self.meter)?.map_or(Ok(Ids::RowNumbers(count)), Ids::given)
    }

    fn graph(&mut self) -> Result<GraphRequest> {
        let source = self.source()?;
        let count = source.matrix().rows();
        let ids = self.ids(count)?;
        let labels = self.fields.names(&LABELS, count, self.meter)?.map(|labels| Labels::new(&labels));
        let mut warnings = std::mem::take(&mut self.fields.warnings);
        if labels.as_ref().is_some_and(|labels| labels.class_count() == 0) {
            warnings
                .push(Warning::new("no_labels", "every label is null, so the points are ranked as if there were none"));
        }
        let labels = labels.unwrap_or_default();
        self.meter.limits.check_classes(labels.class_count())?;
        if count > 2 && labels.class_count() == count {
            let message = "every label is different, so each point is a class of its own; they may be meant as `ids`";
            warnings.push(Warning::new("distinct_labels", message));
        }

        let geometry = self.geometry(source.matrix())?;
        if geometry.is_some() {
            self.fields.forbid(&[K], "cannot be combined with `radius`; a graph has one or the other")?;
        }
        let (fields, defaults) = (&mut self.fields, GraphOptions::default());
        let options = GraphOptions {
            k: fields.integer(&K)?,
            metric: fields.choice(&METRIC)?.unwrap_or_default(),
            standardize: fields.flag(&STANDARDIZE)?.unwrap_or_default(),
            kernel: fields.choice(&KERNEL)?.unwrap_or_default(),
            search: fields.choice(&SEARCH)?.unwrap_or_default(),
            recall: fields.number(&RECALL)?.unwrap_or(defaults.recall),
            geometry,
        };
        self.meter.limits.check_k(options.k.unwrap_or(0).min(count - 1))?;
        let columns = std::mem::take(&mut self.fields.columns);
        Ok(GraphRequest { cloud: Cloud { source, ids, labels, columns }, options, warnings })
    }

    fn settings(&mut self) -> Result<Settings> {
        let defaults = Settings::default();
        let alpha = self.fields.number(&TELEPORT_PROBABILITY)?.unwrap_or(defaults.alpha);
        Ok(Settings { alpha, tolerance: self.fields.number(&TOLERANCE)?.unwrap_or(defaults.tolerance) })
    }

    fn plan(&mut self, ids: &Ids, labels: &Labels) -> Result<Plan> {
        let options = RankOptions {
            settings: self.settings()?,
            scope: self.fields.choice(&SCOPE)?.unwrap_or_default(),
            // Only `medians` takes a `label`, and it lists one point unless asked for more.
            top: self.fields.integer(&TOP)?.or(self.fields.accepts(&LABEL).then_some(1)),
            bottom: self.fields.integer(&BOTTOM)?,
            suspects: self.fields.integer(&SUSPECTS)?,
            vectors: self.fields.integer(&VECTORS)?.unwrap_or(0),
            projection: self.fields.flag(&PROJECTION)?.unwrap_or(false),
        };
        let class = self.fields.text(&LABEL)?.map(|label| labels.find(&Name::Text(label.into()))).transpose()?;
        let teleport = self
            .fields
            .teleport(&TELEPORT, self.meter)?
            .or(class.map(|class| Teleport::Label(labels.name(class).clone())));
        let plan = Plan::new(ids, labels, teleport, options)?;
        self.meter.limits.check_answer(plan.listed(ids.len(), labels))?;
        Ok(plan)
    }

    fn geometry(&mut self, points: &Matrix) -> Result<Option<Geometry>> {
        let Some(radius) = self.fields.number(&RADIUS)? else {
            return self.fields.forbid(&[DRIFT, SHAPE, PERIOD], "needs `radius`").map(|()| None);
        };
        let (count, width) = (points.rows(), points.columns());
        let period = self.vector(&PERIOD, width, "columns")?;
        if let Some(side) = period.iter().flatten().find(|side| !(1e-140..=1e140).contains(*side)) {
            refuse!(InvalidOption, "`period` has the side {side:?}; sides must be from 1e-140 to 1e140");
        }
        Ok(Some(Geometry {
            radius,
            drift: self.field(&DRIFT, count, &[width])?,
            shape: self.field(&SHAPE, count, &[width, width])?,
            period,
        }))
    }

    fn vector(&mut self, parameter: &Parameter, count: usize, what: &str) -> Result<Option<Vec<f64>>> {
        let Some(tensor) = self.fields.tensor(parameter, self.meter)? else { return Ok(None) };
        let values = vector(tensor).map_err(|error| error.within(&format!("`{}`", parameter.name)))?;
        if values.len() != count {
            refuse!(
                InvalidData,
                "`{}` has {} numbers for {count} {what}; it needs one for each",
                parameter.name,
                values.len()
            );
        }
        finite(parameter, values).map(Some)
    }

    /// One value of the given `shape`, or one for each of `count` points.
    fn field(&mut self, parameter: &Parameter, count: usize, shape: &[usize]) -> Result<Option<Field>> {
        let Some(tensor) = self.fields.tensor(parameter, self.meter)? else { return Ok(None) };
        let (one, each) = ([&[1], shape].concat(), [&[count], shape].concat());
        if tensor.shape != shape && tensor.shape != one && tensor.shape != each {
            refuse!(
                InvalidData,
                "`{}` has the shape {:?}; it must be {shape:?}, or {each:?} for one a point",
                parameter.name,
                tensor.shape
            );
        }
        Ok(Some(Field {
            per_point: tensor.shape == each && count > 1,
            values: finite(parameter, tensor.values.into_doubles())?,
        }))
    }
}

fn finite(parameter: &Parameter, values: Vec<f64>) -> Result<Vec<f64>> {
    match values.iter().position(|value| !value.is_finite()) {
        Some(at) => refuse!(InvalidData, "`{}`: entry {at} is {}; numbers must be finite", parameter.name, values[at]),
        None => Ok(values),
    }
}
