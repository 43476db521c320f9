//! Standard output.

use std::io;

use crate::error::{Code, Result};

/// A reader that has seen enough, such as `head`, is no failure.
pub fn printed(outcome: io::Result<()>) -> Result<()> {
    match outcome {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Code::Internal.because(format!("cannot write the output: {error}")))
        }
        _ => Ok(()),
    }
}
