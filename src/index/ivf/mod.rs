//! IVF, an inverted file. Points are sorted into k-means cells, and each is compared, by dense
//! products on a short sketch, with the points of the cells that it probes. The sample sets how
//! many those are, so nothing here is tuned to a kind of data.

mod inverted_lists;
mod probes;
mod quantizer;
mod scan;
mod search;
mod sketch;

pub use search::Ivf;
pub use sketch::choose_axes;
