//! Many calls in one request.

use bitcoincore_rpc::jsonrpc;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Client, Error};

impl Client {
    /// Calls `method` with each list of parameters in one JSON-RPC batch, and returns the answers
    /// in the same order. The outer error is a failure of the whole request.
    pub fn call_batch<T: DeserializeOwned>(
        &self,
        method: &str,
        calls: &[Vec<Value>],
    ) -> Result<Vec<Result<T, Error>>, Error> {
        if calls.is_empty() {
            return Ok(Vec::new());
        }
        let connection = self.connect()?;
        let client = connection.get_jsonrpc_client();
        let params = Vec::from_iter(calls.iter().map(jsonrpc::arg));
        let requests = Vec::from_iter(params.iter().map(|p| client.build_request(method, Some(p))));
        let responses =
            client.send_batch(&requests).map_err(|e| self.classify(method, e.into()))?;
        let answer = |response: Option<jsonrpc::Response>| {
            let response = response.ok_or_else(|| Error::malformed(method, "it is missing"))?;
            response.result().map_err(|error| match error {
                jsonrpc::Error::Json(cause) => Error::malformed(method, cause),
                other => self.classify(method, other.into()),
            })
        };
        Ok(responses.into_iter().map(answer).collect())
    }

    /// Like [`Self::call_batch`], but if the request fails, the calls are made one at a time, as
    /// their answers are taken. Some proxies of Core's RPC refuse batches.
    pub(crate) fn call_each<T: DeserializeOwned>(
        &self,
        method: &str,
        calls: Vec<Vec<Value>>,
    ) -> impl Iterator<Item = Result<T, Error>> {
        let batched = self.call_batch(method, &calls).unwrap_or_else(|error| {
            tracing::debug!("calling `{method}` singly, since a batch failed: {error}");
            Vec::new()
        });
        let unanswered = calls.into_iter().skip(batched.len());
        batched.into_iter().chain(unanswered.map(move |params| self.call(method, &params)))
    }
}
