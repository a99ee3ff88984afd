//! Numbers, amounts, times, ids and kinds of transaction as people read them.

use pulsar_consensus::{Amount, Commitment, Ratio, Transaction, Witness, decode};
use pulsar_proto::v1;

/// With commas between the thousands.
pub fn number(value: impl Into<u64>) -> String {
    let mut text = value.into().to_string();
    for comma in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(comma, ',');
    }
    text
}

/// As in `1 block` and `2 blocks`.
pub fn count(value: impl Into<u64>, noun: &str) -> String {
    let value: u64 = value.into();
    format!("{} {noun}{}", number(value), if value == 1 { "" } else { "s" })
}

/// An amount in coins, to the atom.
pub fn coins(atoms: u64) -> String {
    let exact = Amount(atoms).to_string();
    let fraction = exact.find('.').map_or("", |point| &exact[point..]);
    whole_coins(atoms) + fraction
}

/// An amount in coins, rounded down.
pub fn whole_coins(atoms: u64) -> String {
    number(atoms / Amount::coins(1).0)
}

/// A bitcoin has as many sats as a coin has atoms.
pub fn btc(sats: u64) -> String {
    format!("{} BTC", coins(sats))
}

/// A gain or a loss, with its size written by `unit`.
pub fn signed(change: i64, unit: fn(u64) -> String) -> String {
    let sign = match change {
        ..0 => "−",
        0 => "",
        1.. => "+",
    };
    format!("{sign}{}", unit(change.unsigned_abs()))
}

/// A decimal price in sats a coin. From 1,000 up it is rounded to two places.
pub fn price(text: &str) -> String {
    const HUNDREDTH: u64 = Ratio::ONE.0 / 100;
    match text.parse().map(|Ratio(exact)| exact.saturating_add(HUNDREDTH / 2) / HUNDREDTH) {
        Ok(hundredths @ 100_000..) => {
            format!("{}.{:02}", number(hundredths / 100), hundredths % 100)
        }
        _ => text.into(),
    }
}

/// `part` as a percentage of `whole`, or 0 if `whole` is 0.
pub fn share(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { 100.0 * part as f64 / whole as f64 }
}

pub fn percent(part: u64, whole: u64) -> String {
    let share = share(part, whole);
    if 0.0 < share && share < 1.0 { format!("{share:.3}%") } else { format!("{share:.1}%") }
}

pub fn duration(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7_200 => format!("{} min", seconds / 60),
        7_200..172_800 => format!("{} h", seconds / 3_600),
        _ => count(seconds / 86_400, "day"),
    }
}

/// A slot may be a little ahead of the clock, and then counts as now.
pub fn ago(time: u64, now: u64) -> String {
    format!("{} ago", duration(now.saturating_sub(time)))
}

pub fn date(time: u64) -> String {
    let timestamp =
        i64::try_from(time).ok().and_then(|time| jiff::Timestamp::from_second(time).ok());
    timestamp
        .map_or_else(|| time.to_string(), |timestamp| timestamp.strftime("%F %T UTC").to_string())
}

/// The two ends of an id, since a Bitcoin hash starts with zeros and an address with its network.
pub fn short(id: &str) -> String {
    let (start, end) = (id.get(..6), id.get(id.len().saturating_sub(6)..));
    start.zip(end).filter(|_| id.len() > 16).map_or(id.into(), |(a, b)| format!("{a}…{b}"))
}

/// The roots, if it is the transaction with which an epoch's first block commits to them.
pub fn commitment(tx: &v1::Transaction) -> Option<Commitment> {
    Commitment::in_transaction(&decode(&tx.raw).ok()?)
}

fn witnesses(tx: &v1::Transaction) -> Vec<Witness> {
    decode::<Transaction>(&tx.raw).map(|tx| tx.witnesses).unwrap_or_default()
}

/// The inputs that are releases if they are swap locks. A multisig's witness can look the same.
pub fn possible_releases(tx: &v1::Transaction) -> impl Iterator<Item = &v1::OutPoint> {
    let inputs = tx.inputs.iter().zip(witnesses(tx));
    inputs.filter_map(|(input, witness)| witness.as_release().map(|_| input))
}

/// What a transaction does, in a word or two. `spent` are those of its inputs that were looked up.
pub fn transaction_kind(tx: &v1::Transaction, spent: &[v1::OutputRecord]) -> String {
    let witnesses = witnesses(tx);
    let is_lock = |input| {
        let mut outputs = spent.iter().flat_map(|record| &record.output);
        outputs.any(|output| output.htlc.is_some() && output.outpoint.as_ref() == Some(input))
    };
    if !tx.operation.is_empty() {
        tx.operation.replace('_', " ")
    } else if witnesses.iter().any(|witness| matches!(witness, Witness::Claim { .. })) {
        "swap claim".into()
    } else if witnesses.iter().any(|witness| matches!(witness, Witness::Refund(_))) {
        "swap refund".into()
    } else if possible_releases(tx).any(is_lock) {
        "swap release".into()
    } else if tx.outputs.iter().any(|output| output.htlc.is_some()) {
        "swap lock".into()
    } else {
        "payment".into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_are_exact_and_grouped() {
        assert_eq!([0u64, 999, 1_000, 123_456].map(number), ["0", "999", "1,000", "123,456"]);
        assert_eq!(coins(u64::MAX), "184,467,440,737.09551615");
        assert_eq!([1, 150_000_000, 100_000_000_000].map(coins), ["0.00000001", "1.5", "1,000"]);
        assert_eq!([percent(1, 3), percent(1, 4_000), percent(1, 0)], ["33.3%", "0.025%", "0.0%"]);
    }

    #[test]
    fn changes_are_signed_and_only_large_prices_are_rounded() {
        assert_eq!([-1, 0, 1].map(|it| signed(it, number)), ["−1", "0", "+1"]);
        let prices = ["101000", "99009.909900991", "0.000123"];
        assert_eq!(prices.map(price), ["101,000.00", "99,009.91", "0.000123"]);
    }

    #[test]
    fn odd_times_and_ids_do_not_panic() {
        assert_eq!(date(1_700_000_000), "2023-11-14 22:13:20 UTC");
        assert_eq!(date(u64::MAX), u64::MAX.to_string());
        assert_eq!(
            [ago(11, 10), ago(0, 7_199), ago(0, 259_200)],
            ["0 s ago", "119 min ago", "3 days ago"]
        );
        assert_eq!(short("0123456789abcdefg"), "012345…bcdefg");
        assert_eq!([short(""), short("aééééééééééé")], ["", "aééééééééééé"]);
    }
}
