//! A stand-in for an H.248 controller. It sends what a test tells it to, one transaction at a time,
//! over any [`Stack`], and makes no decisions of its own.

use anyhow::{Context, Result};
use tidegate_h248::ast::*;

use crate::{Call, Leg, Native, Stack, statistic};

pub struct Controller(pub Box<dyn Stack>);

impl Controller {
    /// A controller that runs on this project's own H.248 stack.
    pub fn new() -> Result<Self> {
        Ok(Self(Box::new(Native::new(|_, _| ())?)))
    }

    /// The `[h248]` table of a gateway that obeys this controller.
    pub fn table(&self) -> String {
        format!("[h248]\nlisten = \"127.0.0.1:0\"\ncontrollers = [\"{}\"]\n", self.0.address())
    }

    /// Waits for the gateway's next command of this kind.
    pub fn expect(&mut self, verb: Verb) -> Result<Command> {
        loop {
            let mut commands =
                self.0.next_request()?.actions.into_iter().flat_map(|action| action.commands);
            if let Some(command) = commands.find(|command| command.verb == verb) {
                return Ok(command);
            }
        }
    }

    /// Sends one transaction and gives its reply. A reply that holds an error is an `Err`.
    pub fn transact(&mut self, actions: &str) -> Result<Reply> {
        let reply = self.0.exchange(actions)?;
        reply.error().cloned().map_or(Ok(reply), |error| Err(error.into()))
    }

    pub fn transact_all(&mut self, all: impl Iterator<Item = String>) -> Result<Vec<Reply>> {
        let replies = self.0.exchange_all(&all.collect::<Vec<_>>())?;
        replies
            .iter()
            .find_map(Reply::error)
            .cloned()
            .map_or(Ok(replies), |error| Err(error.into()))
    }

    pub fn set_up(&mut self, legs: [Leg<'_>; 2]) -> Result<Call> {
        Call::from_reply(&self.transact(&Call::request(legs))?)
    }

    /// Sets parameters of stream 1 on one side of a call.
    pub fn modify(&mut self, call: &Call, side: usize, stream: &str) -> Result<()> {
        let Call { context, names, .. } = call;
        self.transact(&format!(
            "Context={context}{{Modify={}{{Media{{Stream=1{{{stream}}}}}}}}}",
            names[side]
        ))
        .map(drop)
    }

    pub fn statistic(&mut self, call: &Call, side: usize, name: &str) -> Result<u64> {
        let Call { context, names, .. } = call;
        let reply = self.transact(&format!(
            "Context={context}{{AuditValue={}{{Audit{{Statistics{{{name}}}}}}}}}",
            names[side]
        ))?;
        reply
            .commands()
            .find_map(|command| statistic(command, name))
            .with_context(|| format!("the audit has no {name}"))
    }

    /// Ends a call. Gives each side's Subtract reply, with its statistics.
    pub fn release(&mut self, call: &Call) -> Result<Vec<Command>> {
        Ok(self
            .transact(&format!("Context={}{{Subtract=*}}", call.context))?
            .commands()
            .cloned()
            .collect())
    }
}
