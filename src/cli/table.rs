//! An answer for a person at a terminal.

use std::io::{self, Write};

use crate::dataset::RankOptions;
use crate::response::{InputAnswer, Point, RankAnswer};

/// An answer of more points is shortened, unless the options say which to list.
const LONG: usize = 30;
/// The least number of points that a shortened ranking shows from each end.
const ENDS: usize = 3;

pub fn write(answer: &RankAnswer, options: &RankOptions, out: impl Write) -> io::Result<()> {
    let out = &mut io::BufWriter::new(out);
    let listed: usize = answer.rankings.iter().map(|ranking| ranking.size).sum();
    let is_chosen = options.top.is_some() || options.bottom.is_some() || options.min_outlyingness.is_some();
    let shortens = !is_chosen && listed > LONG;
    let ends = if shortens { (LONG / 3 / answer.rankings.len()).max(ENDS) } else { listed };
    let outlyingness_head = if answer.weighting == "density" { "outlyingness" } else { "" };
    let outlyingness = |value: f64| if value < 1e6 { format!("{value:.2}") } else { format!("{value:.2e}") };
    let mut rows = vec![["label", "rank", "id", "score", "depth", outlyingness_head].map(String::from)];
    let mut exemplars = Vec::new();
    for ranking in &answer.rankings {
        let label = || ranking.label.map_or_else(String::new, printable);
        let is_shown = |point: &Point| point.rank as usize <= ends || point.rank as usize + ends > ranking.size;
        let mut last_rank = 0;
        for point in ranking.points.iter().filter(is_shown) {
            if point.rank > last_rank + 1 {
                rows.push(["", "…", "", "", "", ""].map(String::from));
            }
            last_rank = point.rank;
            let score = format!("{:.3e}", point.score);
            let depth = format!("{:.3}", point.depth);
            let outlyingness = point.outlyingness.map_or_else(String::new, outlyingness);
            rows.push([label(), point.rank.to_string(), printable(&point.id), score, depth, outlyingness]);
        }
        for point in ranking.exemplars.iter().flatten() {
            let covers = point.covers.unwrap_or(0).to_string();
            exemplars.push([label(), printable(&point.id), format!("{:.3}", point.depth), covers]);
        }
    }
    // Without labels, their column is left out.
    let first_column = usize::from(answer.rankings.iter().all(|ranking| ranking.label.is_none()));
    write_aligned(&rows, first_column, out)?;

    let suspects = answer.suspects.iter().flatten().map(|suspect| {
        let label = suspect.label.map_or_else(String::new, printable);
        [printable(&suspect.id), label, printable(suspect.suggested_label), format!("{:.3}", suspect.label_support)]
    });
    write_section(["suspect id", "label", "suggested", "support"], suspects.collect(), 0, out)?;
    write_section(["label", "exemplar id", "depth", "covers"], exemplars, first_column, out)?;
    let groups = answer.duplicates.iter().flatten().map(|group| {
        let ids: Vec<String> = group.ids.iter().map(printable).collect();
        [format!("{:.3e}", group.distance), if group.labels_disagree { "disagree" } else { "" }.into(), ids.join(", ")]
    });
    write_section(["distance", "labels", "duplicate ids"], groups.collect(), 0, out)?;

    let graph = &answer.graph;
    let radius = graph.radius.map(|radius| format!("radius {radius}"));
    let k_or_radius = graph.k.map(|k| format!("k = {k}")).or(radius).unwrap_or_default();
    write!(out, "\n{} points, {k_or_radius}, {} search.", graph.points, graph.search)?;
    writeln!(out, " Rank 1 is the median; the last rank is the most outlying.")?;
    if let Some(input) = &answer.input {
        write_input(input, out)?;
    }
    if shortens {
        writeln!(out, "--top and --bottom show more, and --format csv shows all.")?;
    }
    out.flush()
}

/// One line on how the file was read.
fn write_input(input: &InputAnswer, out: &mut impl Write) -> io::Result<()> {
    let skipped = if input.skipped_rows > 0 { format!(", {} more skipped", input.skipped_rows) } else { String::new() };
    write!(out, "Read {} rows of {}{skipped}.", input.rows, input.format)?;
    let ignored: Vec<&str> = input.ignored_columns.iter().map(String::as_str).collect();
    let roles = [
        ("Features", &input.columns[..]),
        ("Ids", input.id_column.as_slice()),
        ("Labels", input.label_column.as_slice()),
        ("Left out", &ignored),
    ];
    for (role, names) in roles.into_iter().filter(|(_, names)| !names.is_empty()) {
        let shown: Vec<String> = names.iter().take(8).map(|&name| printable(&name)).collect();
        let rest = if names.len() > shown.len() { format!(", … ({} in all)", names.len()) } else { String::new() };
        write!(out, " {role}: {}{rest}.", shown.join(", "))?;
    }
    writeln!(out)
}

/// Writes nothing if there are no rows.
fn write_section<const N: usize>(
    head: [&str; N],
    mut rows: Vec<[String; N]>,
    first_column: usize,
    out: &mut impl Write,
) -> io::Result<()> {
    rows.insert(0, head.map(String::from));
    if rows.len() > 1 { writeln!(out).and_then(|()| write_aligned(&rows, first_column, out)) } else { Ok(()) }
}

fn write_aligned<const N: usize>(rows: &[[String; N]], first_column: usize, out: &mut impl Write) -> io::Result<()> {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(60);
    let widths: [usize; N] = std::array::from_fn(width);
    for row in rows {
        let cells = row.iter().zip(widths).skip(first_column).map(|(cell, width)| format!("{cell:>width$}"));
        writeln!(out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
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
