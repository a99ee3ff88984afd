//! Fields that many requests share: pages and addresses.

use pulsar_consensus::Network;
use tonic::Status;

use crate::store::Owner;

/// The most items in a page, and the most addresses in a request.
const MAX_PAGE: usize = 1_000;

pub(super) fn page_size(limit: u32) -> usize {
    if limit == 0 { 100 } else { MAX_PAGE.min(limit as usize) }
}

/// Reads a page token, which is the encoded position of the next item.
pub(super) fn page_start<T: borsh::BorshDeserialize>(page: &[u8]) -> Result<Option<T>, Status> {
    (!page.is_empty()).then(|| pulsar_proto::decode_field("page", page)).transpose()
}

/// The distinct addresses of a request, in its order.
pub(super) fn owners(network: &Network, addresses: &[String]) -> Result<Vec<Owner>, Status> {
    if addresses.len() > MAX_PAGE {
        return Err(Status::invalid_argument(format!(
            "ask for at most {MAX_PAGE} addresses at once"
        )));
    }
    let mut seen = std::collections::HashSet::new();
    let mut owners = Vec::new();
    for address in addresses {
        let destination = network
            .parse_address(address)
            .map_err(|error| Status::invalid_argument(format!("{address}: {error}")))?;
        owners.extend(Some(Owner::of(&destination)).filter(|owner| seen.insert(*owner)));
    }
    Ok(owners)
}
