//! The commands that change a running daemon.

use super::Daemon;
use crate::handles::{Action, NeighborAction};
use crate::speaker::Command;
use anyhow::{Context, ensure};
use steadyd_config::Transport;
use tokio::sync::oneshot;
use tracing::info;

impl Daemon {
    /// Answers with the lines to show the operator.
    pub(super) async fn carry_out(
        &mut self,
        action: Action,
        answer: oneshot::Sender<anyhow::Result<Vec<String>>>,
    ) {
        let done = match action {
            Action::Reload(probation) => return drop(answer.send(self.reload(probation).await)),
            Action::DryRun => {
                // It can take seconds, and no other command, timer or signal may wait for that.
                let dry_run = self.begin_dry_run().await;
                tokio::spawn(async { answer.send(async { dry_run?.await }.await).ok() });
                return;
            }
            Action::Confirm => self.confirm(),
            Action::Drain(draining) => self.drain(draining).await,
            Action::Neighbor(action, name) => self.act_on_neighbor(action, &name).await,
        };
        self.publish_state();
        if let Ok(done) = &done {
            info!("{done}");
        }
        answer.send(done.map(|line| vec![line])).ok();
    }

    fn confirm(&mut self) -> anyhow::Result<String> {
        self.fallback.take().context("no reload is waiting to be confirmed")?;
        Ok("Confirmed.".into())
    }

    async fn drain(&mut self, draining: bool) -> anyhow::Result<String> {
        self.runtime.draining = draining;
        self.review().await?;
        Ok(if draining {
            "Draining: neighbors now use our routes only where they have no other.".into()
        } else {
            "No longer draining.".into()
        })
    }

    async fn act_on_neighbor(
        &mut self,
        action: NeighborAction,
        name: &str,
    ) -> anyhow::Result<String> {
        let peer = self.handles.peer(name)?;
        Ok(match action {
            NeighborAction::Disable | NeighborAction::Enable => {
                let disabled = action == NeighborAction::Disable;
                self.runtime.disabled.insert(peer.neighbor.name.clone(), disabled);
                self.review().await?;
                format!("{name} is {}.", if disabled { "disabled" } else { "enabled" })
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
