//! The owner's service: swaps, the maker's settings and the BTC wallet.

use bitcoin::{Amount, FeeRate};
use pulsar_mainchain::PaymentRequest;
use pulsar_proto::parse_field;
use pulsar_proto::v1::bridge_server::{Bridge, BridgeServer};
use pulsar_proto::v1::*;
use tokio::sync::MutexGuard;
use tokio::task::block_in_place;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::driver::Btc;
use crate::engine::{self, Engine, Shared};
use crate::terms::SwapId;

type Answer<T> = Result<Response<T>, Status>;

pub fn routes(engine: Shared) -> Routes {
    Routes::new(BridgeServer::new(Service(engine)))
}

struct Service(Shared);

impl Service {
    /// The engine, with both chains just read, so that an answer is never behind a block.
    async fn fresh(&self) -> MutexGuard<'_, Engine> {
        engine::fresh(&self.0).await
    }
}

fn id_of(request: Request<SwapRequest>) -> Result<SwapId, Status> {
    request.get_ref().id.parse().map_err(|_| {
        Status::invalid_argument("a swap's id is 16 hex digits; `pulsar swap list` shows the ids")
    })
}

/// A wallet that is not at Core's tip does not know which coins it has.
fn require_wallet(btc: &Btc) -> Result<(), Status> {
    btc.view.clone().map_err(Status::unavailable)?;
    match &btc.wallet_obstacle {
        Some(obstacle) if obstacle.lasts => Err(Status::unavailable(&obstacle.cause)),
        Some(obstacle) => {
            Err(Status::unavailable(format!("{}; try again shortly", obstacle.cause)))
        }
        None => Ok(()),
    }
}

fn per_kvb(sats: u64) -> FeeRate {
    FeeRate::from_sat_per_kwu(sats.div_ceil(4))
}

fn invalid(cause: impl ToString) -> Status {
    Status::invalid_argument(cause.to_string())
}

#[tonic::async_trait]
impl Bridge for Service {
    async fn get_status(&self, _: Request<GetBridgeStatusRequest>) -> Answer<BridgeStatus> {
        Ok(self.fresh().await.status().into())
    }

    async fn quote_swap(&self, request: Request<QuoteSwapRequest>) -> Answer<SwapPreview> {
        Ok(engine::quote(&self.0, request.into_inner()).await?.into())
    }

    async fn start_swap(&self, request: Request<SwapRequest>) -> Answer<Swap> {
        let id = id_of(request)?;
        engine::start(&self.0, id).await?;
        Ok(self.0.lock().await.report(id)?.into())
    }

    async fn get_swap(&self, request: Request<SwapRequest>) -> Answer<Swap> {
        let (id, mut engine) = (id_of(request)?, self.0.lock().await);
        engine.update(id).await?;
        Ok(engine.report(id)?.into())
    }

    async fn list_swaps(&self, request: Request<ListSwapsRequest>) -> Answer<ListSwapsResponse> {
        Ok(ListSwapsResponse { swaps: self.0.lock().await.list(request.get_ref())? }.into())
    }

    async fn cancel_swap(&self, request: Request<SwapRequest>) -> Answer<Swap> {
        let (id, mut engine) = (id_of(request)?, self.0.lock().await);
        engine.cancel(id).await?;
        Ok(engine.report(id)?.into())
    }

    async fn refund_swap(&self, request: Request<SwapRequest>) -> Answer<Swap> {
        let (id, mut engine) = (id_of(request)?, self.0.lock().await);
        engine.refund(id).await?;
        Ok(engine.report(id)?.into())
    }

    async fn export_swap(&self, request: Request<SwapRequest>) -> Answer<SwapFile> {
        Ok(SwapFile { contents: self.0.lock().await.export(id_of(request)?)? }.into())
    }

    async fn recover_swaps(
        &self,
        request: Request<RecoverSwapsRequest>,
    ) -> Answer<ListSwapsResponse> {
        let RecoverSwapsRequest { file, from_height } = request.into_inner();
        let ids = match file {
            Some(file) => vec![self.0.lock().await.import(&file.contents).await?],
            None => engine::search_chains(&self.0, from_height).await?,
        };
        let engine = self.0.lock().await;
        let swaps = ids.into_iter().map(|id| engine.report(id)).collect::<Result<_, _>>()?;
        Ok(ListSwapsResponse { swaps }.into())
    }

    async fn get_market(&self, _: Request<GetMarketRequest>) -> Answer<MarketStatus> {
        Ok(self.0.lock().await.market_status().into())
    }

    async fn update_market(&self, request: Request<MarketSettings>) -> Answer<MarketStatus> {
        let mut engine = self.0.lock().await;
        engine.update_market(request.into_inner())?;
        Ok(engine.market_status().into())
    }

    async fn get_bitcoin_address(
        &self,
        _: Request<GetBitcoinAddressRequest>,
    ) -> Answer<BitcoinAddress> {
        Ok(BitcoinAddress { address: self.fresh().await.btc.address().to_string() }.into())
    }

    async fn get_bitcoin_balance(
        &self,
        _: Request<GetBitcoinBalanceRequest>,
    ) -> Answer<BitcoinBalance> {
        let btc = &self.fresh().await.btc;
        let balance = btc.balance();
        Ok(Response::new(BitcoinBalance {
            spendable_sats: balance.spendable.to_sat(),
            pending_sats: balance.pending.to_sat(),
            synced: btc.view.is_ok() && btc.wallet_obstacle.is_none(),
            warnings: btc.balance_warnings(),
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
        Ok(self.fresh().await.btc.transfers().into())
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
        let btc = &mut self.fresh().await.btc;
        let to = payee.address_on(btc.network).map_err(invalid)?;
        require_wallet(btc)?;
        Ok(block_in_place(|| btc.send(&to, value, sats_per_kvb.map(per_kvb)))?.into())
    }

    async fn bump_bitcoin(&self, request: Request<BumpBitcoinRequest>) -> Answer<BitcoinTransfer> {
        let BumpBitcoinRequest { txid, sats_per_kvb } = request.into_inner();
        let txid = parse_field("txid", &txid)?;
        let btc = &mut self.fresh().await.btc;
        require_wallet(btc)?;
        Ok(block_in_place(|| btc.bump(txid, sats_per_kvb.map(per_kvb)))?.into())
    }
}
