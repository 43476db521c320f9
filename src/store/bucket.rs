//! Creates the clients for an S3 bucket from the `AWS_*` environment variables.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, ClientOptions, ObjectStore, RetryConfig};
use reqwest::header::{HeaderMap, HeaderValue, IF_MATCH};

use super::name::is_name_byte;
use super::prefix::{BucketClients, Prefix};

/// A download that receives no data for this long is resumed on another connection.
const READ_TIMEOUT: Duration = Duration::from_secs(4);

/// Creates the clients for an `address` of the form `bucket/prefix`.
///
/// The first [`Prefix`] is the prefix as given. If it has special characters, a second one is its percent-encoded form,
/// under which release 1 stored its files.
pub fn open(address: &str) -> Result<Vec<Prefix>, String> {
    let (name, prefix) = address.split_once('/').unwrap_or((address, ""));
    if name.is_empty() || !name.bytes().all(is_name_byte) {
        return Err("a bucket's name holds only letters, digits, '.', '_' and '-'".into());
    }
    let segments: Vec<&str> = prefix.split('/').filter(|segment| !segment.is_empty()).collect();
    let mut prefixes = vec![Path::parse(segments.join("/")).unwrap_or_else(|_| Path::from(prefix)), Path::from(prefix)];
    prefixes.dedup();
    // This fails only if a provider is installed already.
    #[allow(deprecated, reason = "ring has no post-quantum key exchange; docs/storage.md says so")]
    rustls::crypto::ring::default_provider().install_default().ok();

    let mut builder = AmazonS3Builder::new();
    let mut options = ClientOptions::new();
    let variables =
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    // Docker Compose passes an unset variable as an empty string.
    for (variable, value) in variables.filter(|(name, value)| name.starts_with("AWS_") && !value.is_empty()) {
        match variable.to_ascii_lowercase().parse() {
            Ok(AmazonS3ConfigKey::Client(key)) => options = options.with_config(key, value),
            Ok(key) => builder = builder.with_config(key, validate_variable(&variable, value)?),
            Err(_) => {}
        }
    }
    // `retry_timeout` is measured from the start of a request, so it must be longer than any transfer.
    let backoff =
        BackoffConfig { init_backoff: Duration::from_millis(50), max_backoff: Duration::from_secs(1), base: 2.0 };
    let retry = RetryConfig { backoff, max_retries: 4, retry_timeout: Duration::from_secs(3600) };
    let builder = builder.with_bucket_name(name).with_retry(retry).with_disable_bulk_delete(true);
    let built = builder.clone().with_client_options(options.clone()).build().map_err(|error| error.to_string())?;
    let builder = builder.with_credentials(built.credentials().clone());
    let options = options.with_timeout_disabled();
    let clients = |prefix| clients(builder.clone(), options.clone(), prefix).map_err(|error| error.to_string());
    prefixes.into_iter().map(clients).collect()
}

fn clients(builder: AmazonS3Builder, options: ClientOptions, prefix: Path) -> object_store::Result<Prefix> {
    let lister = builder.clone().with_client_options(options.clone().with_read_timeout(READ_TIMEOUT)).build()?;
    let reader = Arc::new(PrefixStore::new(lister.clone(), prefix.clone()));
    let key_prefix = prefix.parts().map(|part| format!("{}/", part.as_ref())).collect();
    let client = move |options| -> object_store::Result<Arc<dyn ObjectStore>> {
        Ok(Arc::new(PrefixStore::new(builder.clone().with_client_options(options).build()?, prefix.clone())))
    };
    // The read timeout also runs during an upload, so this client has none.
    let writer = client(options.clone())?;
    // `object_store` has no conditional delete, so this client sends If-Match with every request.
    let conditional_deleter = Box::new(move |tag: &str| {
        let headers = HeaderMap::from_iter(HeaderValue::from_str(tag).map(|tag| (IF_MATCH, tag)));
        client(options.clone().with_default_headers(headers))
    });
    Ok(Prefix {
        reader,
        writer,
        bucket: Some(BucketClients { conditional_deleter, lister: Box::new(lister), key_prefix }),
    })
}

/// Validates an environment variable. `object_store` panics on a value that is not valid in a URL or a header.
fn validate_variable(variable: &str, value: String) -> Result<String, String> {
    let is_http = |uri: hyper::Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.query().is_none();
    let is_url = value.parse().is_ok_and(is_http) && reqwest::Url::parse(&value).is_ok();
    let allows_http = std::env::var("AWS_ALLOW_HTTP").unwrap_or_default().to_lowercase();
    let allows_http = matches!(allows_http.as_str(), "true" | "1" | "yes" | "on" | "y");
    let is_endpoint = variable.starts_with("AWS_ENDPOINT") && !variable.ends_with("STS");
    let problem = if is_endpoint && !is_url {
        "is malformed; the endpoint must be like https://s3.example.com:9000"
    } else if is_endpoint && value.starts_with("http:") && !allows_http {
        "has no TLS; use https, or set AWS_ALLOW_HTTP=true"
    } else if variable.ends_with("REGION") && !value.bytes().all(is_name_byte) {
        "is malformed; the region must be like eu-west-1"
    } else if value.contains(char::is_control) {
        "holds a line end or another control character"
    } else {
        return Ok(value);
    };
    Err(format!("{variable} {problem}"))
}
