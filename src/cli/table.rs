//! An answer for a person at a terminal.

use std::io::{self, Write};

use crate::dataset::{Order, RankOptions};
use crate::prelude::Warning;
use crate::response::{InputAnswer, Point, RankAnswer, not_shown};
use crate::table::{Name, SentRows};

/// An answer of more points is summed up or shortened, unless the options say which to list.
const LONG: usize = 30;
/// The least number of points that a shortened ranking shows from each end.
const ENDS: usize = 3;
/// The most outliers that are shown unasked.
const OUTLIERS: usize = 10;

pub fn warning(options: &RankOptions, sent: &SentRows) -> Option<Warning> {
    let given = [
        ("order", options.order == Order::Input),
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
    // Without labels, their column is left out.
    let first_column = usize::from(answer.rankings.iter().all(|ranking| ranking.label.is_none()));
    let is_chosen =
        options.top.or(options.bottom).is_some() || options.offset > 0 || options.min_outlyingness.is_some();
    write_input(answer, out)?;
    let is_summary = answer.weighting == "density" && !is_chosen;
    if is_summary {
        write_verdicts(answer, first_column, out)?;
    }
    if !is_summary || answer.graph.points <= LONG {
        write_ranks(answer, is_chosen, first_column, out)?;
    }
    write_analyses(answer, first_column, out)?;
    if !is_chosen {
        writeln!(out, "\n--top and --bottom list either end of a ranking, and --output FILE.csv saves all of it.")?;
    }
    out.flush()
}

fn label(label: Option<&Name>) -> String {
    label.map_or_else(String::new, printable)
}

fn outlyingness(point: &Point) -> String {
    point
        .outlyingness
        .map_or_else(String::new, |value| if value < 1e6 { format!("{value:.2}") } else { format!("{value:.2e}") })
}

fn reason(point: &Point) -> String {
    point.reasons.map_or_else(String::new, |reasons| printable(&reasons.line))
}

/// Each class's median, and the outliers that lie farthest out.
fn write_verdicts(answer: &RankAnswer, first_column: usize, out: &mut impl Write) -> io::Result<()> {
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
        2..=OUTLIERS => writeln!(out, "\n{count} of the {size} rows are outliers."),
        _ => writeln!(out, "\n{count} of the {size} rows are outliers. These {OUTLIERS} lie farthest out."),
    }?;
    let mut outliers = Vec::new();
    for ranking in &answer.rankings {
        let last = ranking.points.iter().rev().take(OUTLIERS);
        outliers.extend(last.filter(|point| point.outlier == Some(true)).map(|point| (ranking.label, point)));
    }
    outliers.sort_by(|a, b| b.1.outlyingness.unwrap_or(0.0).total_cmp(&a.1.outlyingness.unwrap_or(0.0)));
    let rows = outliers.iter().take(OUTLIERS);
    let rows = rows.map(|(own, point)| [label(*own), printable(&point.id), outlyingness(point), reason(point)]);
    write_section(["label", "id", "outlyingness", "reason"], rows.collect(), first_column, out)
}

fn write_ranks(answer: &RankAnswer, is_chosen: bool, first_column: usize, out: &mut impl Write) -> io::Result<()> {
    let listed: usize = answer.rankings.iter().map(|ranking| ranking.size).sum();
    let ends = if !is_chosen && listed > LONG { (LONG / 3 / answer.rankings.len()).max(ENDS) } else { listed };
    let mut rows = Vec::new();
    for ranking in &answer.rankings {
        let is_shown = |point: &Point| point.rank as usize <= ends || point.rank as usize + ends > ranking.size;
        let mut last_rank = 0;
        for point in ranking.points.iter().filter(is_shown) {
            if point.rank > last_rank + 1 {
                rows.push(["", "…", "", "", "", "", "", ""].map(String::from));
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
                reason(&point),
            ]);
        }
    }
    write_section(
        ["label", "rank", "id", "score", "depth", "outlyingness", "outlier", "reason"],
        rows,
        first_column,
        out,
    )?;
    writeln!(out, "\nRank 1 is the median; the last rank is the most outlying.")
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
    write_section(["suspect id", "label", "suggested", "support"], suspects.collect(), 0, out)?;
    write_section(["label", "exemplar id", "depth", "covers"], exemplars, first_column, out)?;
    let groups = answer.duplicates.iter().flatten().map(|group| {
        let ids: Vec<String> = group.ids.iter().map(printable).collect();
        [format!("{:.3e}", group.distance), if group.labels_disagree { "disagree" } else { "" }.into(), ids.join(", ")]
    });
    write_section(["distance", "labels", "duplicate ids"], groups.collect(), 0, out)
}

/// How the file was read, and the graph that was built.
fn write_input(answer: &RankAnswer, out: &mut impl Write) -> io::Result<()> {
    if let Some(input) = &answer.input {
        write_columns(input, out)?;
    }
    let graph = &answer.graph;
    let dimensions = graph.dimensions.filter(|_| answer.input.is_none()).map(|count| format!(" of {count} numbers"));
    let radius = graph.radius.map(|radius| format!("radius {radius}"));
    let k_or_radius = graph.k.map(|k| format!("k = {k}")).or(radius).unwrap_or_default();
    writeln!(out, "{} points{}, {k_or_radius}, {} search.", graph.points, dimensions.unwrap_or_default(), graph.search)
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
        let shown: Vec<String> = names.iter().take(8).map(|&name| printable(&name)).collect();
        let rest = if names.len() > shown.len() { format!(", … ({} in all)", names.len()) } else { String::new() };
        writeln!(out, "  {role}: {}{rest}", shown.join(", "))?;
    }
    Ok(())
}

/// Writes nothing if there are no rows, and leaves out the last columns if they are empty.
fn write_section<const N: usize>(
    head: [&str; N],
    rows: Vec<[String; N]>,
    first_column: usize,
    out: &mut impl Write,
) -> io::Result<()> {
    let Some(last_column) = (0..N).rfind(|&column| rows.iter().any(|row| !row[column].is_empty())) else {
        return Ok(());
    };
    let head = head.map(String::from);
    let all = || [&head].into_iter().chain(&rows);
    let width = |column: usize| all().map(|row| row[column].chars().count()).max().unwrap_or(0).min(60);
    let widths: [usize; N] = std::array::from_fn(width);
    writeln!(out)?;
    for row in all() {
        // Reasons are sentences, and start at the left.
        let aligned =
            |column: usize| format!("{:>1$}", row[column], if head[column] == "reason" { 0 } else { widths[column] });
        writeln!(out, "{}", (first_column..=last_column).map(aligned).collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}

/// Control characters are spelled out, so that an id cannot drive the terminal.
fn printable(name: &impl ToString) -> String {
    let spell = |character: char| match character {
        '"' | '\'' | '\\' => character.to_string(),
        _ => character.escape_debug().to_string(),
    };
    name.to_string().chars().map(spell).collect()
}
