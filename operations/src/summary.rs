//! The services' health together with the participant's funds.

use std::time::Duration;

use pulsar_consensus::{Amount, Network};
use pulsar_health::{Service, Survey};
use pulsar_proto::Target;
use pulsar_proto::v1::{self, bridge_client::BridgeClient};
use pulsar_wallet::WalletError::{Damaged, File, Newer};
use pulsar_wallet::{Overview, Wallet};
use tokio::time::timeout;

use crate::error::Result;
use crate::participant::Participant;
use crate::text::explain;

/// A large wallet takes many calls to add up, so a balance gets longer than a service's status.
const BALANCE_TIMEOUT: Duration = Duration::from_secs(30);
/// Without a usable node the wallet has no balance, and is read only to find damaged files.
const FILES_TIMEOUT: Duration = Duration::from_secs(1);

/// What `pulsar status` shows, and what `pulsar doctor` starts from.
pub struct Summary {
    /// The network that the participant has joined.
    pub network: Network,
    /// What the services and the wallet said.
    pub survey: Survey,
    /// The coins that are confirmed and free to spend, if the wallet could add them up.
    pub coins: Option<Amount>,
    /// The BTC that is confirmed and free to spend, if the bridge could add it up.
    pub sats: Option<u64>,
}

impl Summary {
    /// Fails only if the participant's settings cannot be used. Any service may be down.
    pub async fn take(participant: &Participant) -> Result<Self> {
        let [node, anchor, bridge] = Service::ALL.map(|service| participant.target(service));
        let (targets, network) = ([node?, anchor?, bridge?], participant.network()?);
        let connections = targets.each_ref().map(Target::connect);
        let mut survey = Survey::take(&network, &targets, connections).await;

        let [node, _, bridge] = &targets;
        let read_wallet = async {
            Wallet::open(&participant.wallet_dir(), network.clone(), node)?.overview(None).await
        };
        let limit = if survey.node.is_ok() { BALANCE_TIMEOUT } else { FILES_TIMEOUT };
        let bridge = survey.bridge.is_ok().then_some(bridge);
        let (wallet, sats) = tokio::join!(timeout(limit, read_wallet), spendable_sats(bridge));
        let mut coins = None;
        match wallet {
            Ok(Ok(Overview { balance, warnings, notes, .. })) => {
                // The balance must not be shown without what it rests on.
                (coins, survey.wallet) = (Some(balance.confirmed), Ok([warnings, notes].concat()));
            }
            Ok(Err(it @ (Damaged(_) | File(_) | Newer(_)))) => survey.wallet = Err(explain(&it)),
            // Having no wallet is not a fault, and the node's trouble is in the survey already.
            _ => {}
        }
        Ok(Self { network, survey, coins, sats })
    }
}

async fn spendable_sats(bridge: Option<&Target>) -> Option<u64> {
    let mut client = BridgeClient::new(bridge?.connect().ok()?);
    let call = client.get_bitcoin_balance(v1::GetBitcoinBalanceRequest {});
    Some(timeout(BALANCE_TIMEOUT, call).await.ok()?.ok()?.into_inner().spendable_sats)
}
