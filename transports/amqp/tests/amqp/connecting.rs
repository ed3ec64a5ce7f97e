//! URLs, failover, and what a failed connection says.

use jcoupling_core::{ErrorKind, Space};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket};

use crate::relay::{Flow, Relay};
use crate::support::{Tested, clear_up, connect, consume, eventually, fresh, shared_url};

broker_tests!(a_bus_fails_over_to_the_next_host);

/// A port that is ours and refuses connections.
fn closed_port() -> Tested<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.bind("127.0.0.1:0".parse()?)?;
    Ok(socket)
}

async fn a_bus_fails_over_to_the_next_host() -> Tested {
    let (closed, first, second) = (closed_port()?, Relay::to(&shared_url()).await?, Relay::to(&shared_url()).await?);
    let hosts = format!("{},{},{}", closed.local_addr()?, first.address, second.address);
    let (bus, address) =
        (connect(&first.url.replace(&first.address.to_string(), &hosts)).await?, fresh(Space::Address));
    let receiver = bus.receiver(&address).await?;
    assert!(!first.methods().is_empty() && second.methods().is_empty());
    first.set(Flow::Cut);
    eventually("the second host is used", async || !second.methods().is_empty()).await;
    bus.sender().send(&address, "still there").await?;
    assert_eq!(consume(&receiver).await?, "still there");
    clear_up(bus, [&address]).await
}

#[tokio::test]
async fn a_failure_to_connect_names_each_host_and_the_vhost_and_not_the_password() -> Tested {
    let (closed, silent) = (closed_port()?, TcpListener::bind("127.0.0.1:0").await?);
    let web = TcpListener::bind("127.0.0.1:0").await?;
    let hosts = [closed.local_addr()?, silent.local_addr()?, web.local_addr()?];
    let _server = tokio::spawn(async move {
        let mut clients = Vec::new();
        while let Ok((mut client, _)) = web.accept().await {
            let _ = client.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await;
            clients.push(client);
        }
    });
    let [closed, silent, web] = hosts;
    let error = connect(&format!("amqp://me:secret@{closed},{web}/shop")).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Disconnected);
    let unanswered = connect(&format!("amqp://me:secret@{silent}/shop?connection_timeout=100ms")).await.unwrap_err();
    let text = format!("{error:?} {unanswered:?}");
    for part in [format!("{closed}, vhost \"shop\""), format!("{silent}, vhost \"shop\": no answer"), "not AMQP".into()]
    {
        assert!(text.contains(&part) && !text.contains("secret"), "{text}");
    }
    Ok(())
}
