//! The commands that change a running daemon.

use super::Daemon;
use crate::handles::{Action, NeighborAction};
use crate::speaker::Command;
use anyhow::{Context, ensure};
use steadyd_config::Transport;
use tracing::info;

impl Daemon {
    /// Gives the lines to show the operator.
    pub(super) async fn carry_out(&mut self, action: Action) -> anyhow::Result<Vec<String>> {
        let done = match action {
            Action::Reload(probation) => return self.reload(probation).await,
            Action::DryRun => return self.dry_run().await,
            Action::Confirm => {
                self.fallback.take().context("no reload is waiting to be confirmed")?;
                "Confirmed.".into()
            }
            Action::Drain(draining) => {
                self.runtime.draining = draining;
                self.review().await?;
                self.publish_state();
                let done = if draining {
                    "Draining: neighbors now use our routes only where they have no other."
                } else {
                    "No longer draining."
                };
                done.into()
            }
            Action::Neighbor(action, name) => self.act_on_neighbor(action, &name).await?,
        };
        self.publish_state();
        info!("{done}");
        Ok(vec![done])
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
