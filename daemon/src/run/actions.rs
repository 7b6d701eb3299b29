//! The commands that change a running daemon.

use super::Daemon;
use crate::handles::{Action, NeighborAction};
use crate::speaker::{Command, PeerHandle};
use anyhow::{Context, ensure};
use steadyd_config::Transport;
use steadyd_proto::Escaped;
use steadyd_rib::runtime::entry_name;
use tokio::sync::oneshot;
use tracing::info;

/// RFC 9003.
const MAX_MESSAGE_LEN: usize = 255;

impl Daemon {
    /// Answers with the lines to show the operator.
    pub(super) async fn carry_out(
        &mut self,
        action: Action,
        answer: oneshot::Sender<anyhow::Result<Vec<String>>>,
    ) {
        let one = |line| vec![line];
        let done = match action {
            Action::Reload(probation) => return drop(answer.send(self.reload(probation).await)),
            Action::DryRun => {
                // It can take seconds, and no other command, timer or signal may wait for that.
                let dry_run = self.begin_dry_run().await;
                tokio::spawn(async { answer.send(async { dry_run?.await }.await).ok() });
                return;
            }
            Action::Confirm => self.confirm().map(one),
            Action::Drain(draining) => self.drain(draining).await.map(one),
            Action::DrainSome(draining, word) => self.drain_some(draining, &word).await,
            Action::Neighbor(action, word) => self.act_on_neighbors(action, &word, None).await,
            Action::Disable(word, message) => {
                self.act_on_neighbors(NeighborAction::Disable, &word, Some(message)).await
            }
        };
        self.publish_state();
        for line in done.iter().flatten() {
            info!("{line}");
        }
        answer.send(done).ok();
    }

    fn confirm(&mut self) -> anyhow::Result<String> {
        self.fallback.take().context("no reload is waiting to be confirmed")?;
        Ok("Confirmed.".into())
    }

    async fn drain(&mut self, draining: bool) -> anyhow::Result<String> {
        self.runtime.draining = draining;
        if !draining {
            self.runtime.drained.clear();
        }
        self.review().await?;
        Ok(if draining {
            "Draining: neighbors now use our routes only where they have no other.".into()
        } else {
            "No longer draining.".into()
        })
    }

    /// An entry that finds its neighbors stands for those that it has yet to find, too.
    async fn drain_some(&mut self, draining: bool, word: &str) -> anyhow::Result<Vec<String>> {
        ensure!(
            draining || !self.runtime.draining,
            "the whole router is drained: use `steadyd undrain`"
        );
        let names = match self.file.neighbor(word) {
            Some(entry) => {
                self.runtime.drained.retain(|name, _| entry_name(name) != word);
                vec![entry.name.clone()]
            }
            None => {
                let peers = self.handles.peers_called(word)?;
                peers.iter().map(|peer| peer.neighbor.name.clone()).collect()
            }
        };
        self.runtime.drained.extend(names.iter().map(|name| (name.clone(), draining)));
        self.review().await?;
        let state = if draining {
            "drained: both ends use it only where they have no other way"
        } else {
            "no longer drained"
        };
        Ok(names.iter().map(|name| format!("The session with {name} is {state}.")).collect())
    }

    /// Of several, one that it cannot be done to is passed over with a line.
    async fn act_on_neighbors(
        &mut self,
        action: NeighborAction,
        word: &str,
        message: Option<String>,
    ) -> anyhow::Result<Vec<String>> {
        let too_long = message.as_ref().is_some_and(|text| text.len() > MAX_MESSAGE_LEN);
        ensure!(!too_long, "a message may have {MAX_MESSAGE_LEN} bytes");
        let is_a_name = |word: &str| self.config.borrow().neighbor(word).is_some();
        ensure!(
            !message.as_ref().is_some_and(|text| text.split(' ').all(is_a_name)),
            "what follows the first name is a message for its operator: disable one neighbor at a time, or a group"
        );
        let peers = self.handles.peers_called(word)?;
        let mut lines = Vec::new();
        for peer in &peers {
            lines.push(match self.act_on_neighbor(action, peer, message.clone()).await {
                Err(why) if peers.len() > 1 => format!("{why}."),
                outcome => outcome?,
            });
        }
        self.review().await?;
        Ok(lines)
    }

    async fn act_on_neighbor(
        &mut self,
        action: NeighborAction,
        peer: &PeerHandle,
        message: Option<String>,
    ) -> anyhow::Result<String> {
        let name = &peer.neighbor.name;
        Ok(match action {
            NeighborAction::Disable | NeighborAction::Enable => {
                let disabled = action == NeighborAction::Disable;
                self.runtime.disabled.insert(name.clone(), disabled);
                let told =
                    message.iter().map(|text| format!(", with the message \"{}\"", Escaped(text)));
                let told = String::from_iter(told);
                self.runtime.shutdown_messages.remove(name);
                self.runtime.shutdown_messages.extend(message.map(|text| (name.clone(), text)));
                format!("{name} is {}{told}.", if disabled { "disabled" } else { "enabled" })
            }
            NeighborAction::Reset => {
                ensure!(
                    !peer.neighbor.disabled,
                    "{name} is disabled: use `steadyd neighbor enable`"
                );
                peer.tell(Command::Reset).await;
                format!("{name} is reset.")
            }
            NeighborAction::Refresh => {
                let answers =
                    peer.status.lock().agreement.as_ref().map(|agreement| agreement.route_refresh);
                let answers = answers.with_context(|| format!("{name} has no session"))?;
                peer.tell(Command::Refresh).await;
                match peer.neighbor.peering.transport {
                    Transport::Udp(_) => format!(
                        "By UDP, digests keep comparing our routes with those of {name}: nothing to do."
                    ),
                    _ if answers => format!("Routes are being exchanged with {name} again."),
                    _ => format!(
                        "{name} is being sent our routes again, but cannot be asked for its own."
                    ),
                }
            }
        })
    }
}
