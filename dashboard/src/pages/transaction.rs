//! One transaction. Its witnesses are never shown, because a claim's witness holds a swap's secret.

use maud::{Markup, html};
use pulsar_consensus::{DelegationId, Operation, PoolId, Transaction, TxId, decode};
use pulsar_proto::v1;

use super::history::pruned_notice;
use crate::format::{coins, commitment, count, transaction_kind};
use crate::layout::Page;
use crate::services::{PageError, Result, Services, ask, history_from, is_pruned};
use crate::widgets::{
    ROWS, Tone, badge, card, code, depth, fact, height_link, link, outpoint_link, page_of, pager,
    payee, roots, spend_status, sum, table, time,
};

/// Shows the inputs and outputs around number `at`.
pub async fn page(services: &Services, txid: &str, at: u32) -> Result<Page> {
    let request = v1::GetTransactionRequest { txid: txid.into() };
    let record = match ask(services.node().get_transaction(request)).await {
        Err(unknown @ PageError::NotFound(_)) => {
            return outputs_alone(services, txid, at).await?.ok_or(unknown);
        }
        record => record?,
    };
    let (status, tx) = (services.status().await?, record.transaction.unwrap_or_default());
    let inputs = page_of(&tx.inputs, at).map(|(_, input)| input.clone());
    let outputs = page_of(&tx.outputs, at).map(|(_, it)| it.outpoint.clone().unwrap_or_default());
    let (inputs, outputs): (Vec<_>, Vec<_>) = (inputs.collect(), outputs.collect());
    let (spent, made) = tokio::try_join!(services.outputs(inputs), services.outputs(outputs))?;
    let body = html! {
        section.card { dl {
            (fact("Id", code(&tx.txid)))
            @if let Some(block) = &record.block {
                (fact("State", depth(block.height, &status)))
                (fact("Block", height_link(block.height)))
                (fact("Time", time(block.slot, status.time)))
            } @else {
                (fact("State", badge(Tone::Warning, "in the mempool")))
            }
            (details(&tx, &spent))
        } }
        @if commitment(&tx).is_none() {
            div.columns {
                (card(&count(tx.inputs.len() as u64, "input"), input_table(&spent)))
                (card(&count(tx.outputs.len() as u64, "output"), output_table(&made)))
            }
        }
        (pager(at, tx.inputs.len().max(tx.outputs.len())))
    };
    Ok(Page::new("Transaction", body))
}

/// For an id that names no transaction of the node's, but may name outputs.
async fn outputs_alone(services: &Services, txid: &str, at: u32) -> Result<Option<Page>> {
    let (status, outpoint) =
        (services.status().await?, |index| v1::OutPoint { txid: txid.into(), index });
    // A pruning node has dropped the outputs that were spent, so any of them may be missing.
    let first = at - at % ROWS;
    let indices =
        if history_from(&status) > 1 { first..=first.saturating_add(ROWS - 1) } else { at..=at };
    let made = services.outputs(indices.map(outpoint)).await?;
    let Some(height) = made.first().and_then(|output| output.height) else { return Ok(None) };
    if !is_pruned(&status, height) {
        // The outputs of genesis, and of stake that has cooled down, come from a block itself.
        return super::blocks::page(services, &height.to_string(), at).await.map(Some);
    }
    let body = html! {
        section.card { dl {
            (fact("Id", code(txid)))
            (fact("Block", html! { (height_link(height)) " or earlier" }))
        } }
        (pruned_notice(&status, "this transaction"))
        (card("Outputs that are still known", output_table(&made)))
    };
    Ok(Some(Page::new("Transaction", body)))
}

/// The fee is known only if `spent` has every input.
fn details(tx: &v1::Transaction, spent: &[v1::OutputRecord]) -> Markup {
    if let Some(committed) = commitment(tx) {
        return html! { (fact("Kind", "commitment, which moves no coins")) (roots(committed)) };
    }
    let decoded = decode::<Transaction>(&tx.raw).ok();
    let operation = decoded.as_ref().and_then(|tx| Some((tx.id(), tx.body.operation.as_ref()?)));
    let deposit = operation.map_or(0, |(_, operation)| operation.deposit().0);
    let taken = sum(spent.iter().flat_map(|record| &record.output).map(|output| output.atoms));
    let given = sum(tx.outputs.iter().map(|output| output.atoms).chain([deposit]));
    let fee = taken.checked_sub(given).filter(|_| spent.len() == tx.inputs.len());
    html! {
        (fact("Kind", transaction_kind(tx, spent)))
        @if let Some((txid, operation)) = operation { (subject(txid, operation)) }
        @if deposit > 0 { (fact("Staked", format!("{} coins", coins(deposit)))) }
        @if let Some(fee) = fee { (fact("Fee", format!("{} coins", coins(fee)))) }
        (fact("Size", count(tx.raw.len() as u64, "byte")))
    }
}

/// The pool or delegation that an operation acts on.
fn subject(txid: TxId, operation: &Operation) -> Markup {
    let pool = |id: PoolId| fact("Pool", link("pool", &id.to_string()));
    let delegation = |id: DelegationId| {
        let id = id.to_string();
        fact("Delegation", html! { a href={ "/search?q=" (id) } { (code(&id)) } })
    };
    match *operation {
        Operation::CreatePool(_) => pool(PoolId::created_by(txid)),
        Operation::RaisePledge { pool: id, .. }
        | Operation::ReplaceVrfKey { pool: id, .. }
        | Operation::RevokeCertificates { pool: id, .. }
        | Operation::Decommission { pool: id, .. } => pool(id),
        Operation::Delegate { pool: id, .. } => {
            html! { (pool(id)) (delegation(DelegationId::created_by(txid))) }
        }
        Operation::AddToDelegation { delegation: id, .. }
        | Operation::Unstake { delegation: id, .. } => delegation(id),
    }
}

fn input_table(spent: &[v1::OutputRecord]) -> Markup {
    let heading = html! { th { "From" } th.number { "Coins" } };
    table(heading, spent.iter().flat_map(|record| &record.output), |output| {
        html! {
            td {
                (payee(output))
                @if let Some(outpoint) = &output.outpoint {
                    small { (outpoint_link(outpoint)) }
                }
            }
            td.number { (coins(output.atoms)) }
        }
    })
}

fn output_table(made: &[v1::OutputRecord]) -> Markup {
    let outputs = made.iter().filter_map(|it| Some((it.output.as_ref()?, it.spend.as_ref())));
    table(html! { th { "To" } th.number { "Coins" } }, outputs, |(output, spend)| {
        html! {
            td { (payee(output)) }
            td.number { (coins(output.atoms)) small { (spend_status(spend)) } }
        }
    })
}

#[cfg(test)]
mod tests {
    use pulsar_consensus::{
        Amount, Commitment, Hash, OutPoint, Output, Signature, TransactionBody, Witness, synthetic,
    };

    use super::*;
    use crate::layout::tests::network;

    #[test]
    fn a_claim_shows_its_fee_and_not_its_secret() {
        let input = OutPoint { txid: TxId::ZERO, index: 0 };
        let output = Output::to_key(Amount(70), synthetic::user_key(0).public_key());
        let claim = Transaction {
            body: TransactionBody::new(vec![input], vec![output], None),
            witnesses: vec![Witness::Claim { secret: [0xab; 32], signature: Signature::ZERO }],
            authorization: None,
        };
        let claim = v1::Transaction::new(&network("one"), &claim);
        let lock = v1::Output { atoms: 100, ..Default::default() };
        let html =
            details(&claim, &[v1::OutputRecord { output: Some(lock), ..Default::default() }]).0;
        assert!(html.contains("swap claim") && html.contains(">0.0000003 coins<"), "{html}");
        assert!(!html.contains("abab"));
        assert!(!details(&claim, &[]).0.contains("Fee"));
    }

    #[test]
    fn two_signatures_are_a_release_only_on_a_swap_lock() {
        let input = OutPoint { txid: TxId::ZERO, index: 0 };
        let spend = Transaction {
            body: TransactionBody::new(vec![input], Vec::new(), None),
            witnesses: vec![Witness::release(Signature::ZERO, Signature::ZERO)],
            authorization: None,
        };
        let spend = v1::Transaction::new(&network("one"), &spend);
        let kind = |htlc| {
            let output = v1::Output { outpoint: Some(input.into()), htlc, ..Default::default() };
            transaction_kind(
                &spend,
                &[v1::OutputRecord { output: Some(output), ..Default::default() }],
            )
        };
        assert_eq!([kind(Some(v1::Htlc::default())), kind(None)], ["swap release", "payment"]);
    }

    #[test]
    fn a_commitment_shows_its_roots_and_no_fee() {
        let committed = Commitment { leaders: Hash([1; 32]), state: Hash([2; 32]) };
        let html = details(&v1::Transaction::new(&network("one"), &committed.transaction()), &[]).0;
        assert!(html.contains("commitment") && html.contains(&committed.state.to_string()));
        assert!(!html.contains("Fee") && !html.contains("payment"), "{html}");
    }
}
