//! What a caller may say about the clusters.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ClusterOptions {
    pub count: ClusterCount,
    /// The minimum number of rows in a cluster, or `None` to let the data decide.
    pub min_size: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ClusterCount {
    /// As many clusters as the data shows.
    Found,
    /// This many clusters, or fewer if there are not enough communities.
    About(usize),
}

impl From<ClusterCount> for ClusterOptions {
    fn from(count: ClusterCount) -> Self {
        Self { count, min_size: None }
    }
}
