//! A buyer that is no bridge, and that opens its swaps as the first release does.

use std::fs;

use pulsar_consensus::SecretKey;
use pulsar_proto::v1::maker_client::MakerClient;
use pulsar_proto::v1::swap_amount::Unit;
use pulsar_proto::v1::{GetQuoteRequest, OpenSwapRequest, SwapAmount, SwapNotice, SwapNotices};
use tokio::runtime::Runtime;
use tonic::Status;
use tonic::transport::Channel;

use super::*;

pub struct Stranger {
    pub network: pulsar_consensus::Network,
    maker: MakerClient<Channel>,
    runtime: Runtime,
}

impl Stranger {
    pub fn new(net: &Network) -> Self {
        let (runtime, status) = (Runtime::new().unwrap(), net.node(MAKER).json("maker status"));
        let url = format!("http://{}", text(&status["address"]).split_once('@').unwrap().1);
        let file = fs::read_to_string(net.node(TAKER).dir().join("network.toml")).unwrap();
        let network = pulsar_consensus::Network::define(toml::from_str(&file).unwrap()).unwrap();
        Self { network, maker: runtime.block_on(MakerClient::connect(url)).unwrap(), runtime }
    }

    /// Has the maker lock coins for `sats`, and returns the swap's id.
    pub fn buy(&self, sats: u64, key: &SecretKey) -> Result<String, Status> {
        let request = GetQuoteRequest {
            genesis_id: self.network.genesis_id().to_string(),
            amount: Some(SwapAmount { unit: Some(Unit::Sats(sats)) }),
            seller: None,
        };
        self.runtime.block_on(async {
            let mut maker = self.maker.clone();
            let quote = maker.get_quote(request).await?.into_inner();
            let id = quote.seller.as_ref().unwrap().hash[..16].to_owned();
            let buyer_key = key.public_key().to_string();
            maker.open_swap(OpenSwapRequest { quote: Some(quote), buyer_key }).await?;
            Ok(id)
        })
    }

    pub fn notify(&self, notice: SwapNotice) -> Result<(), Status> {
        let (mut maker, notices) = (self.maker.clone(), SwapNotices { notices: vec![notice] });
        self.runtime.block_on(maker.exchange_notices(notices)).map(drop)
    }
}
