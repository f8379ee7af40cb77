//! Runs a test's own job in a wiki, under the permit that a request gets. No operation stands
//! between the two, so what holds for such a job holds for any operation that is yet to be written.

use std::net::Ipv4Addr;

use super::{Call, TestGateway};
use crate::access::Flags;
use crate::server::checks::Authorized;
use crate::server::exchange::Exchange;
use crate::web::spool::RequestBody;
use crate::wiki::changes::WikiWriter;
use crate::wiki::reading::{Consumer, WikiReader};
use crate::wiki::{self, PreparedPermit};

impl TestGateway {
    pub fn read_as<T: Send + 'static>(
        &self,
        call: &Call,
        job: impl FnMut(&WikiReader<'_>) -> wiki::Result<T> + Send + 'static,
    ) -> wiki::Result<T> {
        let _entered = self.simulation.enter();
        let running = self.running();
        running.runtime.block_on(Box::pin(async {
            let permit = self.permit_for(call).await;
            running.services.wikis.readers.read(&permit, Consumer::Script, job).await
        }))
    }

    /// `needs` is what the job says that it needs of the permit.
    pub fn write_as<T: Send + 'static>(
        &self,
        call: &Call,
        needs: Flags,
        job: impl FnMut(&WikiWriter<'_>) -> wiki::Result<T> + Send + 'static,
    ) -> wiki::Result<T> {
        let _entered = self.simulation.enter();
        let running = self.running();
        running.runtime.block_on(Box::pin(async {
            let permit = self.permit_for(call).await;
            running.services.wikis.writers.write(&permit, needs, Consumer::Script, job).await
        }))
    }

    async fn permit_for(&self, call: &Call) -> PreparedPermit {
        let checks = &self.running().gate.checks;
        let (mut head, body) = call.to_request().into_parts();
        let mut exchange = Exchange::begin(Ipv4Addr::LOCALHOST.into(), &mut head);
        let mut body = RequestBody::Stream(body);
        let routed = checks.route(&head, &mut exchange).await.unwrap();
        let identified = checks.identify(routed, &head, &mut exchange).await.unwrap();
        match checks.authorize(identified, &head, &mut body, &mut exchange).await.unwrap() {
            Authorized::Wiki { permit, .. } => permit,
            _ => panic!("{} is in no wiki", call.url),
        }
    }
}
