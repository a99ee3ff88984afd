//! Getting a quote, starting its swap, and following that.

use std::time::Duration;

use anyhow::{Result, ensure};
use pulsar_proto::Connection;
use pulsar_proto::v1::bridge_client::BridgeClient;
use pulsar_proto::v1::{Swap, SwapOrder, SwapPayment, SwapPreview, SwapRequest};
use tonic::Code;

use super::payment::PaymentRequest;
use super::progress::{has_ended, progress};
use super::quote::Quote;
use crate::prompt;
use crate::report::{Answer, remark};
use crate::service::CallError;
use crate::service::Service::Bridge;

pub type Client = BridgeClient<Connection>;

/// How often a quote that has fallen through is replaced.
const MAX_REQUOTES: u32 = 3;

pub async fn quote(client: &mut Client, order: &SwapOrder) -> Result<SwapPreview> {
    let is_plain = order.payment() == SwapPayment::Any && order.refund_address.is_none();
    Ok(match Bridge.ask(client.quote_order(order.clone())).await {
        // A bridge of version 0.1.0 knows only the older method.
        Err(CallError(_, status)) if status.code() == Code::Unimplemented && is_plain => {
            Bridge.ask(client.quote_swap(order.request.clone().unwrap_or_default())).await?
        }
        answer => answer?,
    })
}

/// Shows a quote, and takes it if the user agrees. Returns the swap with the quote that was taken.
pub async fn start(
    client: &mut Client,
    order: &SwapOrder,
    yes: bool,
) -> Result<(Swap, SwapPreview)> {
    let mut requotes = 0;
    loop {
        let quoted = quote(client, order).await?;
        remark(&format!("{}\n", Quote::new(&quoted, order.payment()).text().unwrap_or_default()));
        prompt::confirm("Start this swap?", yes)?;
        match Bridge.ask(client.start_swap(SwapRequest { id: quoted.id.clone() })).await {
            Err(CallError(_, status))
                if status.code() == Code::Aborted && requotes < MAX_REQUOTES =>
            {
                let cause = status.message();
                remark(&format!("Nothing was started: {cause}. Asking for a new quote.\n"));
                requotes += 1;
            }
            started => return Ok((started?, quoted)),
        }
    }
}

/// Prints each step of a swap until it ends, and its request for a payment unless the user has seen
/// that. Once the bridge has answered one call, this keeps waiting through a restart of the bridge.
pub async fn watch(client: &mut Client, id: String, mut has_seen_request: bool) -> Result<Swap> {
    let (request, mut shown) = (SwapRequest { id }, String::new());
    loop {
        let line = match client.get_swap(request.clone()).await.map(tonic::Response::into_inner) {
            Ok(swap) if has_ended(&swap) => return Ok(swap),
            Ok(swap) => {
                if let Some(payment) = PaymentRequest::of(&swap).filter(|_| !has_seen_request) {
                    remark(&format!("{}\n", payment.instructions()));
                    has_seen_request = true;
                }
                let why = swap.called_off.as_ref().map(|reason| format!(". Why: {reason}"));
                progress(&swap) + &why.unwrap_or_default()
            }
            Err(status) => {
                let reason = Bridge.explain(&status);
                ensure!(pulsar_proto::is_unreachable(&status) && !shown.is_empty(), reason);
                "Waiting for the bridge to come back.".into()
            }
        };
        if line != shown {
            remark(&line);
            shown = line;
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
