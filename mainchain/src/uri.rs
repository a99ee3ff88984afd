//! Where to pay: a Bitcoin address, or a `bitcoin:` URI (BIP21 and BIP321).

use bitcoin::{Address, Amount, Denomination, Network};

const SCHEME: &str = "bitcoin:";

/// What a payee asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PaymentRequest {
    /// The address as it was written, and not yet checked. [`Self::address_on`] checks it.
    pub address: String,
    /// The amount that a URI names.
    pub amount: Option<Amount>,
}

/// Why a payment request cannot be paid.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages say it")]
pub enum UriError {
    #[error("not a Bitcoin address: it is mistyped, cut short or of another chain; copy it again")]
    Address,
    #[error("this address is not for Bitcoin's {0} network; ask for one that is")]
    Network(Network),
    #[error("this URI has no address after `bitcoin:`; ask the payee for an on-chain address")]
    NoAddress,
    #[error("the URI's amount, `{0}`, is not a plain amount of BTC such as 0.015")]
    Amount(String),
    #[error("the URI names its amount twice; ask the payee for another")]
    TwoAmounts,
    #[error(
        "the URI requires `{0}`, which this wallet does not support; ask the payee for another"
    )]
    Required(String),
}

impl PaymentRequest {
    /// Whether `text` is meant as a URI, well formed or not.
    pub fn is_uri(text: &str) -> bool {
        after_scheme(text).is_some()
    }

    /// Reads a URI, or takes anything else for an address. Labels and the like are ignored.
    pub fn parse(text: &str) -> Result<Self, UriError> {
        let Some(rest) = after_scheme(text) else {
            return Ok(Self { address: text.trim().to_owned(), amount: None });
        };
        let rest = rest.split_once('#').map_or(rest, |(before, _)| before);
        let (address, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut amount = None;
        for parameter in query.split('&') {
            let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            // A QR code holds the whole URI in upper case.
            match key.to_ascii_lowercase().as_str() {
                "amount" if amount.is_some() => return Err(UriError::TwoAmounts),
                "amount" => amount = Some(parse_amount(value)?),
                key if key.starts_with("req-") => return Err(UriError::Required(key.to_owned())),
                _ => {}
            }
        }
        // Some sites write `bitcoin://`.
        match address.trim_matches('/') {
            "" => Err(UriError::NoAddress),
            address => Ok(Self { address: address.to_owned(), amount }),
        }
    }

    /// The address, if it is one of `network`.
    pub fn address_on(&self, network: Network) -> Result<Address, UriError> {
        let address: Address<_> = self.address.parse().map_err(|_| UriError::Address)?;
        address.require_network(network).map_err(|_| UriError::Network(network))
    }
}

fn after_scheme(text: &str) -> Option<&str> {
    let (scheme, rest) = text.trim().split_at_checked(SCHEME.len())?;
    scheme.eq_ignore_ascii_case(SCHEME).then_some(rest)
}

fn parse_amount(text: &str) -> Result<Amount, UriError> {
    let is_decimal = text.contains(|c: char| c.is_ascii_digit())
        && text.chars().all(|c| c.is_ascii_digit() || c == '.');
    let amount = Amount::from_str_in(text, Denomination::Bitcoin).ok().filter(|_| is_decimal);
    amount.ok_or_else(|| UriError::Amount(text.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ADDRESS: &str = "bc1p5cyxnuxmeuwuvkwfem96lqzszd02n6xdcjrs20cac6yqjjwudpxqkedrcr";

    fn read(text: &str, network: Network) -> Result<(String, Option<u64>), UriError> {
        let request = PaymentRequest::parse(text)?;
        Ok((request.address_on(network)?.to_string(), request.amount.map(Amount::to_sat)))
    }

    #[test]
    fn every_way_of_writing_a_request_reads_the_same() {
        for (text, sats) in [
            (format!(" {ADDRESS}\n"), None),
            (format!("bitcoin:{ADDRESS}"), None),
            (format!("bitcoin:{ADDRESS}?"), None),
            (format!("bitcoin://{ADDRESS}?amount=.5"), Some(50_000_000)),
            (format!("bitcoin:{ADDRESS}?label=A%26B&amount=0.00000001&pj=x"), Some(1)),
            (format!("bitcoin:{ADDRESS}?amount=20.3").to_uppercase(), Some(2_030_000_000)),
        ] {
            assert_eq!(read(&text, Network::Bitcoin), Ok((ADDRESS.to_owned(), sats)), "{text}");
        }
    }

    #[test]
    fn what_cannot_be_honoured_is_refused() {
        let refusal = |query: &str| {
            read(&format!("bitcoin:{ADDRESS}?{query}"), Network::Bitcoin).unwrap_err()
        };
        for amount in ["", ".", "1,5", "-1", "1e3", "1.2.3", "0.000000001", "1%20BTC"] {
            assert_eq!(refusal(&format!("amount={amount}")), UriError::Amount(amount.into()));
        }
        assert_eq!(refusal("amount=1&Amount=2"), UriError::TwoAmounts);
        assert_eq!(refusal("amount=1&REQ-pop=x"), UriError::Required("req-pop".into()));
        assert_eq!(read("bitcoin:?lno=lno1", Network::Bitcoin), Err(UriError::NoAddress));
        assert_eq!(read("bitcoin\u{e9}", Network::Bitcoin), Err(UriError::Address));
        let elsewhere = read(&format!("bitcoin:{ADDRESS}"), Network::Signet);
        assert_eq!(elsewhere, Err(UriError::Network(Network::Signet)));
    }
}
