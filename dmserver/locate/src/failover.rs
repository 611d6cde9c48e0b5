//! Puts several questions in order of preference, without waiting for each in turn.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::Either;
use futures_util::stream::{FuturesOrdered, FuturesUnordered};
use tokio::time::timeout;

use crate::LocateError;

/// How long a server has to itself before the next is asked as well.
const HEAD_START: Duration = Duration::from_millis(250);

/// The first outcome other than [`LocateError::Unavailable`], or else every server's excuse.
pub(crate) async fn first_answer<T>(
    attempts: Vec<impl Future<Output = Result<T, LocateError>>>,
) -> Result<T, LocateError> {
    let (mut waiting, mut running) = (attempts.into_iter(), FuturesUnordered::new());
    let mut causes = Vec::new();
    loop {
        running.extend(waiting.next());
        match timeout(HEAD_START, running.next()).await {
            Ok(Some(Err(LocateError::Unavailable(cause)))) => causes.push(cause),
            Ok(Some(outcome)) => return outcome,
            Ok(None) => return Err(LocateError::Unavailable(causes.join("; "))),
            Err(_) => {}
        }
    }
}

/// Asks two questions at once. The second counts if the first has no answer, and "not found" counts
/// only if it is true of both.
pub(crate) async fn or_else<T>(
    first: impl Future<Output = Result<T, LocateError>>,
    second: impl Future<Output = Result<T, LocateError>>,
) -> Result<T, LocateError> {
    let mut both = FuturesOrdered::from_iter([Either::Left(first), Either::Right(second)]);
    let down = match both.next().await.expect("the first of two") {
        Err(LocateError::NotFound(_)) => None,
        Err(down @ LocateError::Unavailable(_)) => Some(down),
        answer => return answer,
    };
    both.next().await.expect("the second of two").map_err(|error| down.unwrap_or(error))
}
