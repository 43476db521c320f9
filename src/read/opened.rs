//! What a file turns out to hold.

use super::json::Document;
use super::neighbor_lists::NeighborLists;
use super::table::TableReader;

pub enum Opened<'a> {
    Blank,
    /// Points, and perhaps other fields.
    Document(Document),
    /// Columns that are yet to get their roles.
    Table(Box<dyn TableReader + 'a>),
    Neighbors(NeighborLists),
}
