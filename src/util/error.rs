//! The one error type, and the warnings that accompany an answer.

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation was refused or abandoned. `Display` gives the cause in plain words.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{detail}")]
pub struct Error {
    pub(crate) code: Code,
    pub(crate) detail: String,
    /// The options that were refused because they do not suit the input or the other options.
    pub(crate) options: Vec<&'static str>,
    pub(crate) suggestion: Option<&'static Suggestion>,
}

/// An option with which the same request is likely to succeed.
#[derive(Debug, serde::Serialize)]
#[cfg_attr(feature = "cli", derive(utoipa::ToSchema))]
pub struct Suggestion {
    option: &'static str,
    value: &'static str,
}

pub const SKIP_MISSING: &Suggestion = &Suggestion { option: "missing", value: "skip" };

/// The kind of an [`Error`]. The service reports the same names in snake case, and they never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Code {
    /// A request body or a file is not valid in its format.
    UnreadableBody,
    /// The API key is missing or wrong.
    Unauthorized,
    /// The request is not allowed for its key, or from where it came.
    Forbidden,
    /// There is no such route, dataset, point or job.
    NotFound,
    /// The route does not take this HTTP method.
    MethodNotAllowed,
    /// The body stopped arriving.
    UploadStalled,
    /// A limit on size or memory is exceeded.
    TooLarge,
    /// The format of a body or a file is not supported.
    UnsupportedMediaType,
    /// The request has a field that the route does not take.
    UnknownField,
    /// An option is out of range, or conflicts with another.
    InvalidOption,
    /// The points, ids, labels or weights are not valid.
    InvalidData,
    /// A table can be read in more than one way, and an option must settle which.
    AmbiguousTable,
    /// The queue or the memory is full for now.
    Busy,
    /// The work was cancelled.
    Cancelled,
    /// A bug in depthrank.
    Internal,
    /// The server is shutting down.
    ShuttingDown,
    /// The request took longer than its deadline.
    DeadlineExceeded,
    /// A stored dataset is corrupt.
    DatasetDamaged,
    /// A stored dataset has a format from a later release.
    DatasetTooNew,
    /// The store did not answer.
    StoreUnreachable,
    /// The store has no space left.
    StoreFull,
    /// The store's address, permissions or features are wrong.
    StoreMisconfigured,
    /// `If-Match` or `If-None-Match` does not hold.
    PreconditionFailed,
    /// A background job has no result yet.
    JobUnfinished,
    /// A background job was cancelled.
    JobCancelled,
    /// The server that ran a background job stopped before the job's end.
    JobLost,
}

impl Code {
    pub(crate) fn because(self, detail: impl Into<String>) -> Error {
        Error { code: self, detail: detail.into(), options: Vec::new(), suggestion: None }
    }
}

impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

impl Error {
    /// The kind of error, for programs to match on.
    pub fn code(&self) -> Code {
        self.code
    }

    /// Recovers why writing to a buffer failed: the memory limit, or cancellation.
    pub(crate) fn of_writing(error: std::io::Error) -> Self {
        error
            .downcast()
            .unwrap_or_else(|error| Code::Internal.because(format!("the answer could not be written: {error}")))
    }

    /// For one item of a batch: keeps an error in the item's own input as its result, and returns any other.
    pub(crate) fn keep_if_invalid<T>(result: Result<T>) -> Result<Result<T>> {
        match result {
            Err(error) if matches!(error.code, Code::TooLarge | Code::Busy | Code::Cancelled | Code::Internal) => {
                Err(error)
            }
            result => Ok(result),
        }
    }

    /// Prefixes the detail with the `part` of the request that is at fault.
    pub(crate) fn within(self, part: &str) -> Self {
        Self { detail: format!("{part}: {}", self.detail), ..self }
    }

    /// Refuses `options` that do not suit the input or the other options.
    pub(crate) fn of_options(options: &[&'static str], detail: impl Into<String>) -> Self {
        Self { options: options.to_vec(), ..Code::InvalidOption.because(detail) }
    }

    pub(crate) fn suggesting(self, suggestion: &'static Suggestion) -> Self {
        Self { suggestion: Some(suggestion), ..self }
    }
}

/// The refusal for something that this build of the program leaves out.
#[allow(dead_code, reason = "a build with every feature leaves nothing out")]
pub fn not_built(feature: &str) -> Error {
    Code::UnsupportedMediaType.because(format!("this depthrank was built without the Cargo feature `{feature}`"))
}

/// Returns early with an [`Error`] of the given [`Code`] and a formatted detail. In place of a code, a list names the
/// options that are refused.
macro_rules! refuse {
    ([$($option:expr),+], $($detail:tt)+) => {
        return Err($crate::util::error::Error::of_options(&[$($option),+], format!($($detail)+)))
    };
    ($code:ident, $($detail:tt)+) => {
        return Err($crate::util::error::Code::$code.because(format!($($detail)+)))
    };
}
pub(crate) use refuse;

/// `$work`, or a refusal in a build without the Cargo feature that it needs.
macro_rules! if_built {
    ($feature:literal, $work:expr) => {
        std::cfg_select! {
            feature = $feature => $work,
            _ => Err($crate::util::error::not_built($feature).into()),
        }
    };
}
pub(crate) use if_built;

/// Something that the caller should know about a result that was computed nevertheless.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
#[cfg_attr(feature = "cli", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Warning {
    /// A stable name for programs to match on, such as `k_reduced`.
    pub code: String,
    /// An explanation for people.
    pub message: String,
}

impl Warning {
    /// The maximum number of warnings about columns that have the same code. A table may have thousands of columns.
    pub(crate) const MAX_PER_CODE: usize = 20;

    pub(crate) fn new(code: &str, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into() }
    }
}

/// Quotes, escapes and truncates a user's text, so that it is safe in a message, log or terminal.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}
