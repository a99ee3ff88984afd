//! Payments as fast as a node takes them, and a record of those that it acknowledged.

use pulsar_consensus::synthetic::{sign, user_key};
use pulsar_consensus::{Amount, Network, OutPoint, Output, Transaction, TransactionBody, encode};
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::{Connection, v1};
use tonic::{Code, Status};

use super::cluster::{COINS, Node, ask};
use crate::harness::wait_until;

/// Each genesis coin is paid on and on. What was not acknowledged is sent again.
pub struct Load {
    network: Network,
    /// The unspent end of each chain of payments.
    ends: Vec<(OutPoint, Output)>,
    pub acknowledged: usize,
}

impl Load {
    pub fn new(network: Network) -> Self {
        let ends = network.genesis_outputs().take(COINS).collect();
        Self { network, ends, acknowledged: 0 }
    }

    /// Sends the next payment of every chain.
    pub fn send(&mut self, client: &mut NodeClient<Connection>) -> Result<(), Status> {
        let payments: Vec<_> = self.ends.iter().map(|end| self.next(end)).collect();
        let request = v1::SubmitTransactionsRequest { raw: payments.iter().map(encode).collect() };
        let results = ask(client.submit_transactions(request))?.results;
        for ((end, tx), result) in self.ends.iter_mut().zip(payments).zip(results) {
            match Code::from(result.code) {
                Code::Ok => {
                    *end = (OutPoint { txid: tx.id(), index: 0 }, tx.body.outputs[0].clone());
                    self.acknowledged += 1;
                }
                // The chain of unconfirmed payments is as long as it may be.
                Code::ResourceExhausted => {}
                _ => panic!("a payment was refused: {}", result.error),
            }
        }
        Ok(())
    }

    /// A node that has the end of a chain has all of it.
    #[track_caller]
    pub fn assert_kept_by(&self, node: &Node) {
        self.ask_for_ends(node)
            .for_each(|record| drop(record.expect("an acknowledged payment is lost")));
    }

    pub fn wait_confirmed_on(&self, node: &Node) {
        let confirmed =
            |record: Result<v1::TransactionRecord, _>| record.is_ok_and(|r| r.block.is_some());
        wait_until("every payment to confirm", || self.ask_for_ends(node).all(confirmed));
    }

    fn ask_for_ends(
        &self,
        node: &Node,
    ) -> impl Iterator<Item = Result<v1::TransactionRecord, Status>> {
        let mut client = node.client();
        let paid = self.ends.iter().filter(|(_, output)| output.value < Amount::coins(1));
        paid.map(move |(end, _)| {
            ask(client.get_transaction(v1::GetTransactionRequest { txid: end.txid.to_string() }))
        })
    }

    fn next(&self, (outpoint, output): &(OutPoint, Output)) -> Transaction {
        let change = Output { value: Amount(output.value.0 - 1_000), ..output.clone() };
        let body = TransactionBody::new(vec![*outpoint], vec![change], None);
        sign(&self.network, body, std::slice::from_ref(output), &user_key(0), None)
    }
}
