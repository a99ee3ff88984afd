//! A maker's market and books as the owner's service shows them.

use std::net::SocketAddr;
use std::time::Instant;

use pulsar_proto::v1 as wire;
use tokio::time::timeout;

use crate::machine::books::Books;
use crate::machine::inventory::Coins;
use crate::maker::Maker;
use crate::poller::OPTIONAL_WAIT;
use crate::services::Services;
use crate::terms::Chain;

pub fn status(
    services: &Services,
    maker: &Maker,
    listen: Option<SocketAddr>,
) -> wire::MarketStatus {
    let (exposure, settings) = (maker.exposure(), maker.market().get());
    let sum = |amounts: [u64; 3]| amounts.into_iter().fold(0, u64::saturating_add);
    wire::MarketStatus {
        settings: settings.map(|settings| settings.market).map(|market| wire::MarketSettings {
            open: Some(market.open),
            price: Some(market.price.to_string()),
            spread_percent: Some(market.spread_percent.to_string()),
            min_sats: Some(market.min_sats),
            max_sats: Some(market.max_sats),
            max_open_sats: Some(market.max_open_sats),
            max_unanswered_sats: Some(market.max_unanswered_sats),
        }),
        key: services.keys.maker_key().to_string(),
        listen: listen.map(|address| address.to_string()),
        open_swaps: exposure.open.swaps,
        open_sats: exposure.open.sats,
        unanswered_sats: sum(exposure.unanswered.map(|total| total.sats)),
        max_daily_loss_sats: settings.map(|settings| settings.max_daily_loss_sats()),
        daily_loss_sats: sum(exposure.loss_sats),
        unpaid_swaps: exposure.unpaid,
        price_time: settings.and_then(|settings| settings.price_time),
        price_stale: maker.market().is_stale(services.chains.now()),
        warnings: maker.warnings(),
    }
}

/// It does not wait long for a wallet, since a maker's status must come when Core hangs too.
pub async fn books(services: &Services) -> wire::MakerBooks {
    let Services { chains, executor, .. } = services;
    let (view, coins) = tokio::join!(
        chains.btc_wallet.view.since_or_latest(Instant::now()),
        timeout(OPTIONAL_WAIT, chains.coin_wallet.free_coins())
    );
    let records = executor.records();
    let inventory = |chain: Chain, coins: &Coins| {
        let mut inventory =
            wire::Inventory { outputs: coins.all().count() as u32, ..Default::default() };
        let ours =
            records.values().filter(|r| r.swap.role.pays_on() == chain && !r.swap.state.is_final());
        for record in ours {
            let amount = record.swap.terms.offer.amount(chain);
            if record.has_coins_promised() {
                inventory.reserved = inventory.reserved.saturating_add(amount);
            } else if !record.swap.may_fund
                && !record.external
                && record.summary(chain).spend_confirmations == 0
            {
                inventory.locked = inventory.locked.saturating_add(amount);
            }
        }
        inventory.free =
            coins.all().fold(0, u64::saturating_add).saturating_sub(inventory.reserved);
        inventory
    };
    let books = Books::of(records.values().map(AsRef::as_ref));
    let signed = |amount: i128| amount.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
    let ([net_atoms, net_sats], [fee_atoms, fee_sats]) = (books.net.map(signed), books.fees);
    wire::MakerBooks {
        bitcoin: view.synced_to.map(|_| inventory(Chain::Bitcoin, &view.contents.coins)),
        pulsar: coins.ok().and_then(Result::ok).map(|coins| inventory(Chain::Pulsar, &coins)),
        completed_swaps: books.completed,
        failed_swaps: books.failed,
        net_sats,
        net_atoms,
        fee_sats,
        fee_atoms,
        earned_sats: signed(books.earned_sats),
        swaps_without_fees: books.without_fees,
    }
}
