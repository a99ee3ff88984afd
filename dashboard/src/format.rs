//! Numbers, amounts, times and ids as people read them.

use pulsar_consensus::Amount;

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

/// Exact.
pub fn coins(atoms: u64) -> String {
    let exact = Amount(atoms).to_string();
    let fraction = exact.find('.').map_or("", |point| &exact[point..]);
    whole_coins(atoms) + fraction
}

/// Rounded down.
pub fn whole_coins(atoms: u64) -> String {
    number(atoms / Amount::coins(1).0)
}

/// A bitcoin has as many sats as a coin has atoms.
pub fn btc(sats: u64) -> String {
    format!("{} BTC", coins(sats))
}

/// In percent, and 0 of nothing.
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
    let stamp = i64::try_from(time).ok().and_then(|time| jiff::Timestamp::from_second(time).ok());
    stamp.map_or_else(|| time.to_string(), |stamp| stamp.strftime("%F %T UTC").to_string())
}

/// The two ends of an id, since a Bitcoin hash starts with zeros and an address with its network.
pub fn short(id: &str) -> String {
    let (start, end) = (id.get(..6), id.get(id.len().saturating_sub(6)..));
    start.zip(end).filter(|_| id.len() > 16).map_or(id.into(), |(a, b)| format!("{a}…{b}"))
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
