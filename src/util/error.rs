//! The one error type, and the warnings that accompany an answer.

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a piece of work was refused or abandoned. `Display` gives the cause in plain words.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{detail}")]
pub struct Error {
    pub(crate) code: Code,
    pub(crate) detail: String,
}

/// Clients match on these names, so they never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Code {
    UnreadableBody,
    Unauthorized,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    UploadStalled,
    TooLarge,
    UnsupportedMediaType,
    UnknownField,
    InvalidOption,
    InvalidData,
    AmbiguousTable,
    Busy,
    Cancelled,
    Internal,
    ShuttingDown,
    DeadlineExceeded,
    DatasetDamaged,
    DatasetTooNew,
    StoreUnreachable,
    StoreFull,
    StoreMisconfigured,
    PreconditionFailed,
}

impl Code {
    pub fn because(self, detail: impl Into<String>) -> Error {
        Error { code: self, detail: detail.into() }
    }
}

impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

impl Error {
    /// Why writing to a buffer failed: for want of memory, or because the work was cancelled.
    pub(crate) fn of_writing(error: std::io::Error) -> Self {
        error
            .downcast()
            .unwrap_or_else(|error| Code::Internal.because(format!("the answer could not be written: {error}")))
    }

    /// Says which part of the request the fault lies in.
    pub(crate) fn within(self, part: &str) -> Self {
        self.code.because(format!("{part}: {}", self.detail))
    }
}

/// The refusal for something that this build of the program leaves out.
#[allow(dead_code, reason = "a build with every feature leaves nothing out")]
pub fn not_built(feature: &str) -> Error {
    Code::UnsupportedMediaType.because(format!("this depthrank was built without the Cargo feature `{feature}`"))
}

/// Returns early with an [`Error`] of the given [`Code`] and a formatted detail.
macro_rules! refuse {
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

/// Something the caller should know about an answer that was given all the same.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
#[cfg_attr(feature = "cli", derive(utoipa::ToSchema))]
pub struct Warning {
    pub code: String,
    pub message: String,
}

impl Warning {
    pub fn new(code: &str, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into() }
    }
}

/// A user's text, quoted, escaped and cut short, so that it is safe in a message, log or terminal.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}
