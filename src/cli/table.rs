//! Formats a ranking as human-readable tables for the terminal.

use std::io::{self, Write};

use crate::dataset::{Order, RankOptions};
use crate::prelude::Warning;
use crate::response::{InputAnswer, Point, RankAnswer, not_shown};
use crate::table::{Name, SentRows};

/// The maximum number of points that are listed in full. A larger result is summarized or shortened, unless the options
/// select which points to list.
const MAX_FULL_LISTING: usize = 30;
/// The number of points from each end that shortened rankings show in total, divided equally among the rankings.
const POINTS_PER_END: usize = 10;
/// The minimum number of points from each end that a shortened ranking shows.
const MIN_POINTS_PER_END: usize = 3;
/// The maximum number of outliers that the summary lists.
const MAX_OUTLIERS: usize = 10;
/// The maximum number of column names that are listed for each role.
const MAX_COLUMN_NAMES: usize = 8;
/// Cells are padded to at most this width. Longer ones are not truncated.
const MAX_COLUMN_WIDTH: usize = 60;

/// Returns a warning if options were given whose results the terminal output cannot show.
pub fn warning(options: &RankOptions, sent: &SentRows) -> Option<Warning> {
    let given = [
        ("order", options.order == Order::Input),
        ("drop_outliers", options.drop_outliers),
        ("include", sent.metadata.is_some() && sent.reading.is_some()),
        ("metadata", sent.metadata.is_some() && sent.reading.is_none()),
        ("vectors", options.vectors > 0),
        ("layout", options.layout),
        ("projection", options.projection),
    ];
    not_shown(&given, "write a file with --output")
}

pub fn write(answer: &RankAnswer, options: &RankOptions, out: impl Write) -> io::Result<()> {
    let out = &mut io::BufWriter::new(out);
    // If there are no labels, the first column, which holds them, is omitted.
    let first_column = usize::from(answer.rankings.iter().all(|ranking| ranking.label.is_none()));
    let has_selection = has_selection(options);
    write_input(answer, out)?;
    let is_summary = answer.weighting == "density" && !has_selection;
    if is_summary {
        write_summary(answer, first_column, out)?;
    }
    if !is_summary || answer.graph.points <= MAX_FULL_LISTING {
        write_ranks(answer, options, first_column, out)?;
    }
    if options.propagate {
        writeln!(out, "\nUnlabelled rows are ranked under their suggested labels, which --output FILE.csv saves.")?;
    }
    write_analyses(answer, first_column, out)?;
    if !has_selection {
        writeln!(out, "\n--top and --bottom list either end of a ranking, and --output FILE.csv saves all of it.")?;
    }
    out.flush()
}

/// Whether the options select which points to list.
fn has_selection(options: &RankOptions) -> bool {
    options.top.is_some() || options.bottom.is_some() || options.offset > 0 || options.min_outlyingness.is_some()
}

fn label(label: Option<&Name>) -> String {
    label.map_or_else(String::new, printable)
}

fn outlyingness(point: &Point) -> String {
    match point.outlyingness {
        None => String::new(),
        Some(value) if value < 1e6 => format!("{value:.2}"),
        Some(value) => format!("{value:.2e}"),
    }
}

fn confidence(confidence: Option<f64>) -> String {
    confidence.map_or_else(String::new, |confidence| format!("{confidence:.2}"))
}

fn reason(point: &Point) -> String {
    point.reasons.map_or_else(String::new, |reasons| printable(&reasons.line))
}

/// Writes the median of each class, and the most extreme outliers.
fn write_summary(answer: &RankAnswer, first_column: usize, out: &mut impl Write) -> io::Result<()> {
    let classes = answer.rankings.iter().map(|ranking| {
        let outliers = ranking.outliers.unwrap_or(0).to_string();
        [label(ranking.label), ranking.size.to_string(), printable(&ranking.median.id), outliers]
    });
    write_section(["label", "rows", "median id", "outliers"], classes.collect(), first_column, out)?;

    let size: usize = answer.rankings.iter().map(|ranking| ranking.size).sum();
    let count: usize = answer.rankings.iter().filter_map(|ranking| ranking.outliers).sum();
    match count {
        0 => writeln!(out, "\nNone of the {size} rows is an outlier."),
        1 => writeln!(out, "\n1 of the {size} rows is an outlier."),
        2..=MAX_OUTLIERS => writeln!(out, "\n{count} of the {size} rows are outliers."),
        _ => writeln!(out, "\n{count} of the {size} rows are outliers. These {MAX_OUTLIERS} lie farthest out."),
    }?;
    let mut outliers = Vec::new();
    for ranking in &answer.rankings {
        let last = ranking.points.iter().rev().take(MAX_OUTLIERS);
        outliers.extend(last.filter(|point| point.outlier == Some(true)).map(|point| (ranking.label, point)));
    }
    let sort_key = |point: &Point| point.outlyingness.unwrap_or(0.0);
    outliers.sort_by(|(_, a), (_, b)| sort_key(b).total_cmp(&sort_key(a)));
    let rows = outliers.iter().take(MAX_OUTLIERS);
    let rows = rows.map(|(class, point)| [label(*class), printable(&point.id), outlyingness(point), reason(point)]);
    write_section(["label", "id", "outlyingness", "reason"], rows.collect(), first_column, out)
}

fn write_ranks(
    answer: &RankAnswer,
    options: &RankOptions,
    first_column: usize,
    out: &mut impl Write,
) -> io::Result<()> {
    let total: usize = answer.rankings.iter().map(|ranking| ranking.size).sum();
    let is_shortened = !has_selection(options) && total > MAX_FULL_LISTING;
    let per_end = if is_shortened { (POINTS_PER_END / answer.rankings.len()).max(MIN_POINTS_PER_END) } else { total };
    let mut rows = Vec::new();
    for ranking in &answer.rankings {
        let is_shown = |point: &Point| point.rank as usize <= per_end || point.rank as usize + per_end > ranking.size;
        let mut last_rank = 0;
        for point in ranking.points.iter().filter(is_shown) {
            if point.rank > last_rank + 1 {
                rows.push(["", "…", "", "", "", "", "", "", ""].map(String::from));
            }
            last_rank = point.rank;
            rows.push([
                label(ranking.label),
                point.rank.to_string(),
                printable(&point.id),
                format!("{:.3e}", point.score),
                format!("{:.3}", point.depth),
                outlyingness(&point),
                if point.outlier == Some(true) { "yes" } else { "" }.into(),
                confidence(point.confidence),
                reason(&point),
            ]);
        }
    }
    let header = ["label", "rank", "id", "score", "depth", "outlyingness", "outlier", "confidence", "reason"];
    if options.propagate {
        write_section(header, rows, first_column, out)?;
    } else {
        write_section(
            without_confidence(header),
            rows.into_iter().map(without_confidence).collect(),
            first_column,
            out,
        )?;
    }
    writeln!(out, "\nRank 1 is the median; the last rank is the most outlying.")
}

fn without_confidence<T>([label, rank, id, score, depth, outlyingness, outlier, _, reason]: [T; 9]) -> [T; 8] {
    [label, rank, id, score, depth, outlyingness, outlier, reason]
}

fn write_analyses(answer: &RankAnswer, first_column: usize, out: &mut impl Write) -> io::Result<()> {
    let mut exemplars = Vec::new();
    for ranking in &answer.rankings {
        for point in ranking.exemplars.iter().flatten() {
            let covers = point.covers.unwrap_or(0).to_string();
            exemplars.push([label(ranking.label), printable(&point.id), format!("{:.3}", point.depth), covers]);
        }
    }
    let suspects = answer.suspects.iter().flatten().map(|suspect| {
        let support = format!("{:.3}", suspect.label_support);
        [printable(&suspect.id), label(suspect.label), printable(suspect.suggested_label), support]
    });
    let review = answer.review.iter().flatten();
    let review =
        review.map(|point| [label(point.label.flatten()), printable(&point.id), outlyingness(point), reason(point)]);
    write_section(["label", "id to review", "outlyingness", "reason"], review.collect(), first_column, out)?;
    let to_label = answer.label_next.iter().flatten();
    let to_label =
        to_label.map(|point| [printable(&point.id), label(point.suggested_label), confidence(point.confidence)]);
    write_section(["id to label", "suggested", "confidence"], to_label.collect(), 0, out)?;
    write_section(["suspect id", "label", "suggested", "support"], suspects.collect(), 0, out)?;
    write_section(["label", "exemplar id", "depth", "covers"], exemplars, first_column, out)?;
    let groups = answer.duplicates.iter().flatten().map(|group| {
        let ids: Vec<String> = group.ids.iter().map(printable).collect();
        [format!("{:.3e}", group.distance), if group.labels_disagree { "disagree" } else { "" }.into(), ids.join(", ")]
    });
    write_section(["distance", "labels", "duplicate ids"], groups.collect(), 0, out)
}

/// Writes how the input was read and which graph was built.
fn write_input(answer: &RankAnswer, out: &mut impl Write) -> io::Result<()> {
    if let Some(input) = &answer.input {
        write_columns(input, out)?;
    }
    let graph = &answer.graph;
    write!(out, "{} points", graph.points)?;
    if let (Some(dimensions), None) = (graph.dimensions, &answer.input) {
        write!(out, " of {dimensions} numbers")?;
    }
    let k_or_radius = match (graph.k, graph.radius) {
        (Some(k), _) => format!("k = {k}"),
        (None, Some(radius)) => format!("radius {radius}"),
        (None, None) => String::new(),
    };
    writeln!(out, ", {k_or_radius}, {} search.", graph.search)
}

fn write_columns(input: &InputAnswer, out: &mut impl Write) -> io::Result<()> {
    let skipped = if input.skipped_rows > 0 { format!(", {} more skipped", input.skipped_rows) } else { String::new() };
    writeln!(out, "Read {} rows of {}{skipped}.", input.rows, input.format)?;
    let ignored: Vec<&str> = input.ignored_columns.iter().map(String::as_str).collect();
    let of_kind = |kind: &str| -> Vec<&str> {
        let is_of_kind = |name: &&str| input.kinds.get(name).copied().unwrap_or("number") == kind;
        input.columns.iter().copied().filter(is_of_kind).collect()
    };
    let roles = [
        ("Numbers", &of_kind("number")[..]),
        ("Categories", &of_kind("category")),
        ("Dates", &of_kind("date")),
        ("Vectors", &of_kind("vector")),
        ("Ids", input.id_column.as_slice()),
        ("Labels", input.label_column.as_slice()),
        ("Left out", &ignored),
    ];
    for (role, names) in roles.into_iter().filter(|(_, names)| !names.is_empty()) {
        let shown: Vec<String> = names.iter().take(MAX_COLUMN_NAMES).map(|&name| printable(&name)).collect();
        let rest = if names.len() > shown.len() { format!(", … ({} in all)", names.len()) } else { String::new() };
        writeln!(out, "  {role}: {}{rest}", shown.join(", "))?;
    }
    Ok(())
}

/// Writes one table, starting at `first_column`. Trailing empty columns are omitted, and so is a table without rows.
fn write_section<const N: usize>(
    header: [&str; N],
    rows: Vec<[String; N]>,
    first_column: usize,
    out: &mut impl Write,
) -> io::Result<()> {
    let Some(last_column) = (0..N).rfind(|&column| rows.iter().any(|row| !row[column].is_empty())) else {
        return Ok(());
    };
    let header = header.map(String::from);
    let lines = || [&header].into_iter().chain(&rows);
    let width = |column: usize| lines().map(|row| row[column].chars().count()).max().unwrap_or(0).min(MAX_COLUMN_WIDTH);
    let widths: [usize; N] = std::array::from_fn(width);
    writeln!(out)?;
    for row in lines() {
        // Reasons are sentences, so they are left-aligned. All other columns are right-aligned.
        let aligned =
            |column: usize| format!("{:>1$}", row[column], if header[column] == "reason" { 0 } else { widths[column] });
        writeln!(out, "{}", (first_column..=last_column).map(aligned).collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}

/// Escapes control characters, so that an id or a label cannot send commands to the terminal.
fn printable(name: &impl ToString) -> String {
    let escape = |character: char| match character {
        '"' | '\'' | '\\' => character.to_string(),
        _ => character.escape_debug().to_string(),
    };
    name.to_string().chars().map(escape).collect()
}
