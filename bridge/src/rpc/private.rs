//! The owner's service: swaps, the maker's settings and the BTC wallet.

use std::cmp::Reverse;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::Amount;
use pulsar_mainchain::PaymentRequest;
use pulsar_proto::parse_field;
use pulsar_proto::v1::bridge_server::{Bridge, BridgeServer};
use pulsar_proto::v1::*;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use super::market;
use super::report::report;
use super::requests::{id_of, invalid, order_of, order_with_size, per_kvb};
use crate::chains::btc_payments::Payments;
use crate::chains::btc_wallet::BtcWallet;
use crate::chains::{Error, Obstacle};
use crate::health::Health;
use crate::maker::Maker;
use crate::market::Market;
use crate::rescue;
use crate::services::Services;
use crate::taker::{Order, Payment, Taker};
use crate::terms::SwapId;

type Answer<T> = Result<Response<T>, Status>;

pub struct OwnerService {
    pub services: Services,
    pub maker: Arc<Maker>,
    pub taker: Taker,
    pub health: Arc<Health>,
    /// Where takers reach us.
    pub maker_listen: Option<SocketAddr>,
}

impl OwnerService {
    pub fn routes(self) -> Routes {
        Routes::new(BridgeServer::new(self))
    }

    fn swap(&self, id: SwapId) -> Result<Swap, Status> {
        let Services { chains, executor, .. } = &self.services;
        Ok(report(
            &*executor.record(id)?,
            chains.bitcoind.network,
            chains.height(),
            executor.problem(id),
        )?)
    }

    fn swaps(&self, ids: impl Iterator<Item = SwapId>) -> Answer<ListSwapsResponse> {
        let swaps = ids.map(|id| self.swap(id)).collect::<Result<_, _>>()?;
        Ok(ListSwapsResponse { swaps, warnings: Vec::new() }.into())
    }

    fn market(&self) -> MarketStatus {
        market::status(&self.services, &self.maker, self.maker_listen)
    }

    /// The BTC wallet once it has caught up, so that an answer is never behind a block.
    async fn wallet(&self) -> &BtcWallet {
        self.services.chains.catch_up().await;
        &self.services.chains.btc_wallet
    }

    /// Fails unless the wallet is at Core's tip, since it does not otherwise know its coins.
    async fn pay(
        &self,
        pay: impl FnOnce(&mut Payments) -> Result<BitcoinTransfer, Error>,
    ) -> Answer<BitcoinTransfer> {
        let wallet = self.wallet().await;
        let core = self.services.chains.bitcoind.view.latest();
        core.map_err(|obstacle| Status::unavailable(obstacle.cause))?;
        if let Some(Obstacle { cause, lasts }) = wallet.view.latest().obstacle {
            let advice = if lasts { "" } else { "; try again shortly" };
            return Err(Status::unavailable(format!("{cause}{advice}")));
        }
        Ok(wallet.change(Duration::MAX, pay)?.into())
    }
}

#[tonic::async_trait]
impl Bridge for OwnerService {
    async fn get_status(&self, _: Request<GetBridgeStatusRequest>) -> Answer<BridgeStatus> {
        Ok(self.health.status().await.into())
    }

    async fn quote_swap(&self, request: Request<QuoteSwapRequest>) -> Answer<SwapPreview> {
        let request = SwapOrder { request: Some(request.into_inner()), ..SwapOrder::default() };
        let order = Order { payment: Payment::Second, ..order_with_size(request)? };
        Ok(self.taker.quote(order).await?.into())
    }

    async fn quote_order(&self, request: Request<SwapOrder>) -> Answer<SwapPreview> {
        Ok(self.taker.quote(order_with_size(request.into_inner())?).await?.into())
    }

    async fn list_offers(&self, request: Request<SwapOrder>) -> Answer<ListOffersResponse> {
        Ok(ListOffersResponse { offers: self.taker.offers(order_of(request.into_inner())?).await? }
            .into())
    }

    async fn start_swap(&self, request: Request<SwapRequest>) -> Answer<Swap> {
        let id = id_of(request)?;
        self.taker.start(id).await?;
        Ok(self.swap(id)?.into())
    }

    async fn get_swap(&self, request: Request<SwapRequest>) -> Answer<Swap> {
        let id = id_of(request)?;
        self.services.executor.advance(id).await?;
        Ok(self.swap(id)?.into())
    }

    async fn list_swaps(&self, request: Request<ListSwapsRequest>) -> Answer<ListSwapsResponse> {
        let (request, records) = (request.into_inner(), self.services.executor.records());
        let mut records = Vec::from_iter(records.values());
        records.retain(|record| !(request.open_only && record.swap.state.is_final()));
        records.sort_by_key(|record| Reverse(record.created));
        let limit = if request.limit == 0 { 100 } else { request.limit.min(1_000) };
        self.swaps(records.iter().skip(request.skip as usize).take(limit as usize).map(|r| r.id()))
    }

    async fn cancel_swap(&self, request: Request<SwapRequest>) -> Answer<Swap> {
        let id = id_of(request)?;
        self.services.executor.cancel(id).await?;
        Ok(self.swap(id)?.into())
    }

    async fn refund_swap(&self, request: Request<SwapRequest>) -> Answer<Swap> {
        let id = id_of(request)?;
        self.services.executor.refund(id).await?;
        Ok(self.swap(id)?.into())
    }

    async fn export_swap(&self, request: Request<SwapRequest>) -> Answer<SwapFile> {
        Ok(SwapFile { contents: rescue::export(&self.services, id_of(request)?)? }.into())
    }

    async fn recover_swaps(
        &self,
        request: Request<RecoverSwapsRequest>,
    ) -> Answer<ListSwapsResponse> {
        let RecoverSwapsRequest { file, from_height } = request.into_inner();
        let (ids, warnings) = match file {
            Some(file) => (vec![rescue::import(&self.services, &file.contents).await?], Vec::new()),
            None => rescue::search_chains(&self.services, self.taker.makers(), from_height).await?,
        };
        let mut answer = self.swaps(ids.into_iter())?;
        answer.get_mut().warnings = warnings;
        Ok(answer)
    }

    async fn get_market(&self, _: Request<GetMarketRequest>) -> Answer<MarketStatus> {
        Ok(self.market().into())
    }

    async fn update_market(&self, request: Request<MarketSettings>) -> Answer<MarketStatus> {
        let change =
            MarketChange { settings: Some(request.into_inner()), max_daily_loss_sats: None };
        self.change_market(Request::new(change)).await
    }

    async fn change_market(&self, request: Request<MarketChange>) -> Answer<MarketStatus> {
        let MarketChange { settings, max_daily_loss_sats } = request.into_inner();
        let change = settings.unwrap_or_default();
        let price = change.price.map(|price| parse_field("price", &price)).transpose()?;
        let spread = change.spread_percent.map(|text| parse_field("spread", &text)).transpose()?;
        self.maker.market().update(price, self.services.chains.now(), |settings| {
            let old = settings.market;
            settings.max_daily_loss_sats = max_daily_loss_sats.or(settings.max_daily_loss_sats);
            settings.market = Market {
                open: change.open.unwrap_or(old.open),
                price: old.price,
                spread_percent: spread.unwrap_or(old.spread_percent),
                min_sats: change.min_sats.unwrap_or(old.min_sats),
                max_sats: change.max_sats.unwrap_or(old.max_sats),
                max_open_sats: change.max_open_sats.unwrap_or(old.max_open_sats),
                max_unanswered_sats: change.max_unanswered_sats.unwrap_or(old.max_unanswered_sats),
            };
        })?;
        Ok(self.market().into())
    }

    async fn get_books(&self, _: Request<GetBooksRequest>) -> Answer<MakerBooks> {
        Ok(market::books(&self.services).await.into())
    }

    async fn get_bitcoin_address(
        &self,
        _: Request<GetBitcoinAddressRequest>,
    ) -> Answer<BitcoinAddress> {
        let address = self.wallet().await.view.latest().contents.address.to_string();
        Ok(BitcoinAddress { address }.into())
    }

    async fn get_bitcoin_balance(
        &self,
        _: Request<GetBitcoinBalanceRequest>,
    ) -> Answer<BitcoinBalance> {
        let wallet = self.wallet().await;
        let (balance, warnings) = wallet.read(|p| (p.wallet.balance(), p.wallet.warnings()));
        Ok(Response::new(BitcoinBalance {
            spendable_sats: balance.spendable.to_sat(),
            pending_sats: balance.pending.to_sat(),
            synced: wallet.view.latest().synced_to.is_some(),
            warnings,
        }))
    }

    async fn send_bitcoin(&self, request: Request<SendBitcoinRequest>) -> Answer<BitcoinTransfer> {
        let SendBitcoinRequest { address, sats, sats_per_vbyte } = request.into_inner();
        let sats_per_kvb = sats_per_vbyte.map(|rate| rate.saturating_mul(1_000));
        let amount = Some(pay_bitcoin_request::Amount::Sats(sats));
        self.pay_bitcoin(Request::new(PayBitcoinRequest { address, amount, sats_per_kvb })).await
    }

    async fn list_bitcoin_transfers(
        &self,
        _: Request<ListBitcoinTransfersRequest>,
    ) -> Answer<ListBitcoinTransfersResponse> {
        Ok(self.wallet().await.read(|payments| payments.transfers()).into())
    }

    async fn pay_bitcoin(&self, request: Request<PayBitcoinRequest>) -> Answer<BitcoinTransfer> {
        let PayBitcoinRequest { address, amount, sats_per_kvb } = request.into_inner();
        let value = match amount {
            Some(pay_bitcoin_request::Amount::Sats(sats)) => Some(Amount::from_sat(sats)),
            Some(pay_bitcoin_request::Amount::All(true)) => None,
            _ => return Err(invalid("give `sats`, or set `all`")),
        };
        let payee = PaymentRequest::parse(&address).map_err(invalid)?;
        if payee.amount.is_some_and(|asked| Some(asked) != value) {
            return Err(invalid("the URI asks for another amount"));
        }
        let to = payee.address_on(self.services.chains.bitcoind.network).map_err(invalid)?;
        self.pay(|payments| payments.send(&to, value, sats_per_kvb.map(per_kvb))).await
    }

    async fn bump_bitcoin(&self, request: Request<BumpBitcoinRequest>) -> Answer<BitcoinTransfer> {
        let BumpBitcoinRequest { txid, sats_per_kvb } = request.into_inner();
        let txid = parse_field("txid", &txid)?;
        self.pay(|payments| payments.bump(txid, sats_per_kvb.map(per_kvb))).await
    }
}
