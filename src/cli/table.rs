//! An answer for a person at a terminal.

use std::io;
use std::io::Write;

use crate::dataset::RankOptions;
use crate::response::{Point, RankAnswer};
use crate::table::Name;

/// Unless `--top` or `--bottom` say otherwise, a long ranking shows so many points from each end.
const ENDS: usize = 3;
const LONG: usize = 30;

pub fn write(answer: &RankAnswer, options: &RankOptions, mut out: impl Write) -> io::Result<()> {
    let listed: usize = answer.rankings.iter().map(|ranking| ranking.size).sum();
    let shortens =
        options.top.is_none() && options.bottom.is_none() && options.min_outlyingness.is_none() && listed > LONG;
    let ends = (LONG / 3 / answer.rankings.len()).max(ENDS);
    let mut rows = vec![
        ["label", "rank", "id", "score", "depth", if answer.weighting == "density" { "outlyingness" } else { "" }]
            .map(String::from),
    ];
    for ranking in &answer.rankings {
        let is_shown =
            |point: &Point| !shortens || point.rank as usize <= ends || point.rank as usize + ends > ranking.size;
        let mut last_rank = 0;
        for point in ranking.points.iter().filter(is_shown) {
            if point.rank > last_rank + 1 {
                rows.push(["", "…", "", "", "", ""].map(String::from));
            }
            last_rank = point.rank;
            rows.push([
                printable(ranking.label),
                point.rank.to_string(),
                printable(Some(&point.id)),
                format!("{:.3e}", point.score),
                format!("{:.3}", point.depth),
                point.outlyingness.map_or(String::new(), |value| {
                    if value < 1e6 { format!("{value:.2}") } else { format!("{value:.2e}") }
                }),
            ]);
        }
    }
    let has_labels = answer.rankings.iter().any(|ranking| ranking.label.is_some());
    write_aligned(&rows, usize::from(!has_labels), &mut out)?;

    let suspects = answer.suspects.iter().flatten().map(|suspect| {
        let [id, label, suggested] = [Some(&*suspect.id), suspect.label, Some(suspect.suggested_label)].map(printable);
        [id, label, suggested, format!("{:.3}", suspect.label_support)]
    });
    write_section(["suspect id", "label", "suggested", "support"], suspects, 0, &mut out)?;
    let exemplars = answer
        .rankings
        .iter()
        .flat_map(|ranking| ranking.exemplars.iter().flatten().map(move |point| (ranking.label, point)));
    let exemplar = |(label, point): (_, &Point)| {
        [
            printable(label),
            printable(Some(&point.id)),
            format!("{:.3}", point.depth),
            point.covers.unwrap_or(0).to_string(),
        ]
    };
    write_section(
        ["label", "exemplar id", "depth", "covers"],
        exemplars.map(exemplar),
        usize::from(!has_labels),
        &mut out,
    )?;
    let groups = answer.duplicates.iter().flatten().map(|group| {
        let ids: Vec<String> = group.ids.iter().map(|id| printable(Some(id))).collect();
        [format!("{:.3e}", group.distance), if group.labels_disagree { "disagree" } else { "" }.into(), ids.join(", ")]
    });
    write_section(["distance", "labels", "duplicate ids"], groups, 0, &mut out)?;

    let graph = &answer.graph;
    let reach = graph
        .k
        .map(|k| format!("k = {k}"))
        .or(graph.radius.map(|radius| format!("radius {radius}")))
        .unwrap_or_default();
    writeln!(
        out,
        "\n{} points, {reach}, {} search. Rank 1 is the median; the last rank is the most outlying.",
        graph.points, graph.search
    )?;
    if let Some(input) = &answer.input {
        let listed = |names: Vec<&str>| {
            let shown: Vec<String> =
                names.iter().take(8).map(|&name| printable(Some(&Name::Text(name.into())))).collect();
            shown.join(", ")
                + &if names.len() > shown.len() { format!(", … ({} in all)", names.len()) } else { String::new() }
        };
        let skipped =
            if input.skipped_rows > 0 { format!(", {} more skipped", input.skipped_rows) } else { String::new() };
        write!(out, "Read {} rows of {}{skipped}.", input.rows, input.format)?;
        for (role, names) in [
            ("Features", input.columns.clone()),
            ("Ids", Vec::from_iter(input.id_column)),
            ("Labels", Vec::from_iter(input.label_column)),
            ("Left out", input.ignored_columns.iter().map(String::as_str).collect()),
        ] {
            if !names.is_empty() {
                write!(out, " {role}: {}.", listed(names))?;
            }
        }
        writeln!(out)?;
    }
    if shortens {
        writeln!(out, "--top and --bottom show more, and --format csv shows all.")?;
    }
    out.flush()
}

/// Nothing if there are no rows.
fn write_section<const N: usize>(
    head: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
    first_column: usize,
    out: &mut impl Write,
) -> io::Result<()> {
    let rows: Vec<_> = [head.map(String::from)].into_iter().chain(rows).collect();
    if rows.len() > 1 { writeln!(out).and_then(|()| write_aligned(&rows, first_column, out)) } else { Ok(()) }
}

fn write_aligned<const N: usize>(rows: &[[String; N]], first_column: usize, out: &mut impl Write) -> io::Result<()> {
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(60));
    for row in rows {
        let cells: Vec<String> =
            row.iter().zip(widths).skip(first_column).map(|(cell, width)| format!("{cell:>width$}")).collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    Ok(())
}

/// Control characters are spelled out, so that an id cannot drive the terminal.
fn printable(name: Option<&Name>) -> String {
    let spell = |character: char| {
        if matches!(character, '"' | '\'' | '\\') {
            character.to_string()
        } else {
            character.escape_debug().to_string()
        }
    };
    name.map(|name| name.to_string().chars().map(spell).collect()).unwrap_or_default()
}
