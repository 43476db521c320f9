//! Translates storage failures into errors for the caller. The underlying message can contain paths and addresses, so
//! it is only logged.

use std::io::ErrorKind;
use std::time::Duration;

use metrics::counter;

use crate::prelude::*;

/// Substrings of S3 error messages that indicate a misconfiguration, with the advice for each. Retrying does not fix
/// these.
const MISCONFIGURATIONS: [(&[&str], &str); 7] = [
    (&["NoSuchBucket", "InvalidBucketName"], "the bucket does not exist; create it, or correct --store"),
    (
        &[
            "AuthorizationHeaderMalformed",
            "PermanentRedirect",
            "IllegalLocationConstraint",
            "redirect without LOCATION",
            "301 Moved",
        ],
        "the bucket is in another region; correct AWS_REGION",
    ),
    (&["InvalidObjectState"], "the dataset's object is archived; restore it from its storage class"),
    (
        &["InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken", "401 Unauthorized"],
        "access to the bucket is denied: its credentials are wrong or expired; correct AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
    ),
    (&["RequestTimeTooSkewed"], "the bucket refuses requests because this machine's clock is wrong"),
    (
        &["AccessDenied", "403 Forbidden"],
        "access to the bucket is denied; check the credentials, and grant s3:ListBucket, s3:GetObject, s3:PutObject and s3:DeleteObject",
    ),
    (
        &["NotImplemented", "501 Not Implemented"],
        "the bucket does not support conditional writes, which changes to a dataset need",
    ),
];

/// Logs `error`, and classifies it as a full, misconfigured or unreachable store.
pub fn store_error(error: impl std::error::Error + 'static) -> Error {
    tracing::error!(cause = %error, "the store failed");
    counter!("depthrank_store_errors_total").increment(1);
    let mut causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    let kind = causes.find_map(|error| error.downcast_ref::<std::io::Error>()).map(std::io::Error::kind);
    let text = error.to_string();
    let mentions_any = |patterns: &[&str]| patterns.iter().any(|pattern| text.contains(pattern));
    if matches!(kind, Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge))
        || mentions_any(&["507 Insufficient Storage", "QuotaExceeded", "StorageFull"])
    {
        return Code::StoreFull.because("the store has no room left; any earlier version is untouched");
    }
    if let Some((_, cause)) = MISCONFIGURATIONS.iter().find(|(patterns, _)| mentions_any(patterns)) {
        return Code::StoreMisconfigured.because(*cause);
    }
    let kind = kind.map_or(String::new(), |kind| format!(" ({kind})"));
    Code::StoreUnreachable
        .because(format!("the store cannot be used{kind}; the server's log has the cause under this request's id"))
}

/// The error for a call that did not finish within `timeout`.
pub fn store_timeout(timeout: Duration) -> Error {
    counter!("depthrank_store_errors_total").increment(1);
    Code::StoreUnreachable.because(format!("the store did not answer within {} seconds", timeout.as_secs()))
}
