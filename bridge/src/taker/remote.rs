//! Calls to one maker. What it signs is checked here, and nothing else.

use std::time::Duration;

use pulsar_proto::v1 as wire;
use pulsar_proto::v1::maker_client::MakerClient;
use pulsar_proto::v1::swap_amount::Unit;
use tonic::Code;
use tonic::transport::{Channel, Endpoint};

use super::error::TakerError;
use crate::config::MakerAddress;
use crate::machine::vetting::Request;
use crate::quote::{self, Quote};
use crate::services::Services;
use crate::terms::{Flow, LockId};
use crate::upgrades::KnownRules;

pub const MAKER_TIMEOUT: Duration = Duration::from_secs(60);

/// A quote as it came, to be handed back at the opening.
#[derive(Clone)]
pub enum Signed {
    /// From a maker of the first release.
    Quote(wire::SignedQuote),
    Offer(wire::SignedOffer),
}

pub struct RemoteMaker<'a> {
    services: &'a Services,
    address: &'a MakerAddress,
    client: MakerClient<Channel>,
}

impl<'a> RemoteMaker<'a> {
    pub async fn connect(
        services: &'a Services,
        address: &'a MakerAddress,
    ) -> Result<Self, TakerError> {
        let unreachable = |_| TakerError::Unreachable(address.authority.clone());
        let endpoint =
            Endpoint::from_shared(format!("http://{}", address.authority)).map_err(unreachable)?;
        let endpoint = endpoint.connect_timeout(MAKER_TIMEOUT).timeout(MAKER_TIMEOUT);
        let client = MakerClient::new(endpoint.connect().await.map_err(unreachable)?);
        Ok(Self { services, address, client })
    }

    /// Also returns the rules that the maker knows.
    pub async fn quote(
        &mut self,
        request: &Request,
    ) -> Result<(Signed, Quote, Option<KnownRules>), TakerError> {
        let (genesis, key) = (self.services.genesis_id(), &self.address.key);
        let amount = |unit| wire::SwapAmount { unit: Some(unit) };
        let commitment = request.commitment.map(quote::write_commitment);
        let question = wire::GetOfferRequest {
            genesis_id: genesis.to_string(),
            amount: request.size.map(amount),
            flow: wire::SwapFlow::from(request.flow).into(),
            commitment: commitment.clone(),
            bitcoin_refund_height: request.bitcoin_refund_height.unwrap_or_default(),
        };
        match self.client.get_offer(self.request(question)?).await {
            Err(status) if status.code() == Code::Unimplemented => {}
            answer => {
                let (metadata, signed, _) = answer.map_err(TakerError::declined)?.into_parts();
                let quote = Quote::verify_offer(&signed, genesis, key)?;
                return Ok((Signed::Offer(signed), quote, KnownRules::read(&metadata)));
            }
        }
        if request.flow == Flow::PayFirst {
            return Err(TakerError::ReleasedMaker);
        }
        let amount = Some(amount(request.size.unwrap_or(Unit::Sats(quote::USUAL_SATS))));
        let question =
            wire::GetQuoteRequest { genesis_id: genesis.to_string(), amount, seller: commitment };
        let answer = self.client.get_quote(self.request(question)?).await;
        let (metadata, signed, _) = answer.map_err(TakerError::declined)?.into_parts();
        let quote = Quote::verify(&signed, genesis, key)?;
        Ok((Signed::Quote(signed), quote, KnownRules::read(&metadata)))
    }

    /// `key` is ours, if we lock second. The answer's signature is not checked yet.
    pub async fn open(
        &mut self,
        signed: Signed,
        key: String,
    ) -> Result<wire::TakeOfferResponse, TakerError> {
        match signed {
            Signed::Offer(offer) => self.take(offer, key, String::new()).await,
            Signed::Quote(quote) => {
                let question =
                    self.request(wire::OpenSwapRequest { quote: Some(quote), buyer_key: key })?;
                let answer = self.client.open_swap(question).await.map_err(TakerError::declined)?;
                let wire::OpenSwapResponse { buyer_key: key, signature } = answer.into_inner();
                Ok(wire::TakeOfferResponse { key, signature })
            }
        }
    }

    /// Shows our first lock to a maker that has forgotten the swap.
    pub async fn reopen(
        &mut self,
        offer: wire::SignedOffer,
        payment: LockId,
    ) -> Result<(), TakerError> {
        self.take(offer, String::new(), payment.to_string()).await.map(drop)
    }

    pub async fn exchange(
        &mut self,
        notices: Vec<wire::SwapNotice>,
    ) -> Result<Vec<wire::SwapNotice>, TakerError> {
        let answer = self.client.exchange_notices(wire::SwapNotices { notices }).await;
        Ok(answer.map_err(TakerError::declined)?.into_inner().notices)
    }

    async fn take(
        &mut self,
        offer: wire::SignedOffer,
        key: String,
        payment: String,
    ) -> Result<wire::TakeOfferResponse, TakerError> {
        let question = self.request(wire::TakeOfferRequest { offer: Some(offer), key, payment })?;
        Ok(self.client.take_offer(question).await.map_err(TakerError::declined)?.into_inner())
    }

    /// A question with the rules that we know.
    fn request<T>(&self, question: T) -> Result<tonic::Request<T>, TakerError> {
        let mut request = tonic::Request::new(question);
        self.services.admission.known_rules()?.write(request.metadata_mut());
        Ok(request)
    }
}
