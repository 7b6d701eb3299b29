//! Writes the lines of an answer to a client.

use super::{BYTES, ROW};
use serde::Serialize;
use std::time::Duration;
use tokio::io::AsyncWriteExt;
use tokio::net::unix::OwnedWriteHalf;
use tokio::time::timeout;

/// Long enough for a person with a pager.
const WRITE_TIMEOUT: Duration = Duration::from_secs(600);

pub(super) struct Reply(pub(super) OwnedWriteHalf);

impl Reply {
    pub(super) async fn rows<T: Serialize>(&mut self, rows: &[T]) -> anyhow::Result<()> {
        let mut page = Vec::new();
        for row in rows {
            page.push(ROW as u8);
            serde_json::to_writer(&mut page, row)?;
            page.push(b'\n');
        }
        self.write(&page).await
    }

    pub(super) async fn bytes(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.write(&[format!("{BYTES}{}\n", bytes.len()).as_bytes(), bytes].concat()).await
    }

    /// Completes when the client has gone, or has written more than its request.
    pub(super) async fn closed(&self) {
        let socket: &tokio::net::UnixStream = self.0.as_ref();
        while socket.readable().await.is_ok()
            && socket
                .try_read(&mut [0])
                .is_err_and(|why| why.kind() == std::io::ErrorKind::WouldBlock)
        {}
    }

    pub(super) async fn write(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        Ok(timeout(WRITE_TIMEOUT, self.0.write_all(bytes)).await??)
    }
}
