//! Reading the owner's requests.

use bitcoin::FeeRate;
use pulsar_proto::v1::{SwapOrder, SwapPayment, SwapRequest};
use pulsar_proto::{parse_field, required_field};
use tonic::{Request, Status};

use crate::taker::{Order, Payment};
use crate::terms::SwapId;

pub fn id_of(request: Request<SwapRequest>) -> Result<SwapId, Status> {
    request.get_ref().id.parse().map_err(|_| {
        Status::invalid_argument("a swap's id is 16 hex digits; `pulsar swap list` shows the ids")
    })
}

pub fn per_kvb(sats: u64) -> FeeRate {
    FeeRate::from_sat_per_kwu(sats.div_ceil(4))
}

pub fn invalid(cause: impl ToString) -> Status {
    Status::invalid_argument(cause.to_string())
}

pub fn order_of(order: SwapOrder) -> Result<Order, Status> {
    let payment =
        match SwapPayment::try_from(order.payment).map_err(|_| invalid("unknown payment"))? {
            SwapPayment::Any => Payment::Any,
            SwapPayment::First => Payment::First,
            SwapPayment::External => Payment::External,
        };
    let request = required_field("request", order.request)?;
    Ok(Order {
        role: request.role().try_into()?,
        size: request.amount.and_then(|amount| amount.unit),
        payment,
        limit: request.limit_price.map(|text| parse_field("limit", &text)).transpose()?,
        maker: request.maker.map(|text| parse_field("maker", &text)).transpose()?,
        payout: request.payout_address,
        refund_to: order.refund_address,
    })
}

pub fn order_with_size(order: SwapOrder) -> Result<Order, Status> {
    let order = order_of(order)?;
    required_field("amount", order.size).map(|_| order)
}
