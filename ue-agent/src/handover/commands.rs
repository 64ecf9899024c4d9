//! The commands that wait for a handover or a registration. Each gets exactly one outcome.

use std::collections::VecDeque;

use crate::model::{CommandError, Outcome, Output, Ticket};

/// Most commands that wait for a handover, and most that wait for the registrar.
const MAX_WAITING: usize = 64;

struct HandoverCommand {
    ticket: Ticket,
    /// `None` for a command that waits only until media is buffered.
    target: Option<String>,
}

#[derive(Default)]
pub struct Commands {
    handovers: Vec<HandoverCommand>,
    registrations: Vec<Ticket>,
    outputs: VecDeque<Output>,
}

impl Commands {
    /// Call it before [`Self::await_handover`].
    pub fn check_room(&self) -> Result<(), CommandError> {
        if self.handovers.len() < MAX_WAITING { Ok(()) } else { Err(CommandError::Busy) }
    }

    pub fn await_handover(&mut self, ticket: Ticket, target: Option<String>) {
        self.handovers.push(HandoverCommand { ticket, target });
    }

    pub fn await_registration(&mut self, ticket: Ticket) -> Result<(), CommandError> {
        if self.registrations.len() >= MAX_WAITING {
            return Err(CommandError::Busy);
        }
        self.registrations.push(ticket);
        Ok(())
    }

    /// Media is buffered, which is all that the commands without a target wait for.
    pub fn finish_announcements(&mut self) {
        self.finish(|target| target.is_none(), &Ok(Outcome::Announced));
    }

    /// The device is moving to `interface`, so commands that want anything else fail.
    pub fn supersede(&mut self, interface: &str) {
        let error = CommandError::Superseded(interface.to_owned());
        self.finish(|target| target != Some(interface), &Err(error));
    }

    pub fn finish_handovers(&mut self, outcome: Outcome) {
        self.finish(|_| true, &Ok(outcome));
    }

    pub fn finish_registrations(&mut self, result: &Result<Outcome, CommandError>) {
        let done = self.registrations.drain(..).map(|ticket| Output::Done(ticket, result.clone()));
        self.outputs.extend(done);
    }

    pub fn fail_all(&mut self, error: &CommandError) {
        let result = Err(error.clone());
        self.finish(|_| true, &result);
        self.finish_registrations(&result);
    }

    /// Queues a task for the host, in order with the outcomes.
    pub fn ask_host(&mut self, task: Output) {
        self.outputs.push_back(task);
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    fn finish(
        &mut self,
        is_meant: impl Fn(Option<&str>) -> bool,
        result: &Result<Outcome, CommandError>,
    ) {
        for command in self.handovers.extract_if(.., |command| is_meant(command.target.as_deref()))
        {
            self.outputs.push_back(Output::Done(command.ticket, result.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_command_ends_once_with_the_first_event_that_concerns_it() {
        let mut commands = Commands::default();
        commands.await_registration(Ticket(1)).unwrap();
        commands.await_handover(Ticket(2), Some("cell0".to_owned()));
        commands.await_handover(Ticket(3), Some("wlan0".to_owned()));
        commands.await_handover(Ticket(4), None);
        commands.finish_announcements();
        commands.supersede("cell0");
        commands.finish_handovers(Outcome::Done);
        commands.fail_all(&CommandError::NoNetwork);
        let ended = std::iter::from_fn(|| match commands.poll_output()? {
            Output::Done(Ticket(number), result) => Some((number, result)),
            other => panic!("{other:?}"),
        });
        let expected = [
            (4, Ok(Outcome::Announced)),
            (3, Err(CommandError::Superseded("cell0".to_owned()))),
            (2, Ok(Outcome::Done)),
            (1, Err(CommandError::NoNetwork)),
        ];
        assert_eq!(ended.collect::<Vec<_>>(), expected);
    }

    #[test]
    fn both_queues_are_bounded() {
        let mut commands = Commands::default();
        for _ in 0..MAX_WAITING {
            commands.check_room().unwrap();
            commands.await_handover(Ticket(0), None);
            commands.await_registration(Ticket(0)).unwrap();
        }
        assert_eq!(commands.check_room(), Err(CommandError::Busy));
        assert_eq!(commands.await_registration(Ticket(0)), Err(CommandError::Busy));
    }
}
