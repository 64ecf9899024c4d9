//! wpa_supplicant's control socket.

use std::{
    io,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{self, SocketAddr},
    },
    path::Path,
    time::Duration,
};

use tokio::{net::UnixDatagram, time::timeout};

const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REPLY_LEN: usize = 16_384;

/// One for each task, so that no late reply is taken for the next, and a restart of the supplicant
/// does no harm.
pub struct Control {
    socket: UnixDatagram,
    is_attached: bool,
}

fn explain(path: &Path, error: &io::Error) -> io::Error {
    let cure = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "; give the agent the group of that socket, which is usually netdev"
        }
        io::ErrorKind::NotFound => {
            "; start wpa_supplicant with a ctrl_interface, or with -O beside NetworkManager"
        }
        _ => "",
    };
    io::Error::other(format!("{}: {error}{cure}", path.display()))
}

impl Control {
    pub fn connect(path: &Path) -> io::Result<Self> {
        // The supplicant can answer an abstract name whatever its user, and whatever files a
        // sandbox shows us.
        let own = SocketAddr::from_abstract_name(format!("trim-{:016x}", rand::random::<u64>()))?;
        let socket = net::UnixDatagram::bind_addr(&own)?;
        socket.connect(path).map_err(|error| explain(path, &error))?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket: UnixDatagram::from_std(socket)?, is_attached: false })
    }

    /// One that gets the supplicant's events.
    pub async fn attach(path: &Path) -> io::Result<Self> {
        let mut control = Self::connect(path)?;
        control.is_attached = true;
        control.ask("ATTACH").await.map(|_| control)
    }

    /// The next event or reply. Cancel safe.
    pub async fn next(&self) -> io::Result<String> {
        let mut buffer = vec![0; MAX_REPLY_LEN];
        let length = self.socket.recv(&mut buffer).await?;
        Ok(String::from_utf8_lossy(&buffer[..length]).into_owned())
    }

    /// Events start with their level, as in `<3>`, and are passed over.
    pub async fn ask(&self, command: &str) -> io::Result<String> {
        let exchange = async {
            self.socket.send(command.as_bytes()).await?;
            loop {
                let reply = self.next().await?;
                if !reply.starts_with('<') {
                    return Ok(reply);
                }
            }
        };
        timeout(REPLY_TIMEOUT, exchange).await?
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        if self.is_attached {
            let _ = self.socket.try_send(b"DETACH");
        }
    }
}
