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

impl Error {
    /// Says which part of the request the fault lies in.
    pub(crate) fn within(self, place: &str) -> Self {
        self.code.because(format!("{place}: {}", self.detail))
    }
}

/// Returns early with an [`Error`] of the given [`Code`] and a formatted detail.
macro_rules! refuse {
    ($code:ident, $($detail:tt)+) => {
        return Err($crate::error::Code::$code.because(format!($($detail)+)))
    };
}
pub(crate) use refuse;

/// Something the caller should know about an answer that was given all the same.
#[derive(Clone, Debug, PartialEq)]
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
