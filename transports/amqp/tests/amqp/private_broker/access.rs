//! Logins, rights and TLS.

use jcoupling_core::{Destination, ErrorKind, Outcome, Space};

use super::{Changed, Node};
use crate::relay::Relay;
use crate::support::{Tested, connect, consume, fresh};

broker_tests!(
    urls_work_as_people_type_them,
    a_missing_right_stops_only_what_needs_it,
    tls_trusts_a_private_ca,
    a_client_certificate_stands_in_for_the_password,
);

async fn works(url: &str) -> Tested {
    let (bus, channel) = (connect(url).await?, fresh(Space::Channel));
    bus.sender().send(&channel, "hello").await?;
    assert_eq!(consume(&bus.receiver(&channel).await?).await?, "hello");
    Ok(bus.close().await?)
}

async fn urls_work_as_people_type_them() -> Tested {
    let node = Node::take().await;
    let host = node.url.rsplit('@').next().unwrap();
    node.control(&["add_user", "me@shop", "p@ss/w:rd%?"]);
    node.control(&["set_permissions", "me@shop", ".*", ".*", ".*"]);
    let over_ipv6 = Relay::on("[::1]:0", &node.url).await?;
    assert!(over_ipv6.url.contains("@[::1]:"));
    for url in [
        format!("amqp://{host}"),
        format!("amqp://{host}/"),
        format!("amqp://guest:guest@{host}/%2f"),
        format!("amqp://me%40shop:p%40ss%2Fw%3Ard%25%3F@{host}"),
        format!("amqp://me@shop:p@ss/w:rd%%3F@{host}"),
        over_ipv6.url.clone(),
    ] {
        works(&url).await?;
    }
    for (url, vhost, kind) in [
        (format!("amqp://guest:secret@{host}"), "/", ErrorKind::PermissionDenied),
        (format!("amqp://{host}/nowhere"), "nowhere", ErrorKind::NotFound),
    ] {
        let error = connect(&url).await.unwrap_err();
        let text = format!("{error:?}");
        assert!(text.contains(&format!("{host}, vhost {vhost:?}")) && !text.contains("secret"), "{text}");
        assert_eq!(error.kind(), kind, "{text}");
    }
    Ok(())
}

async fn a_missing_right_stops_only_what_needs_it() -> Tested {
    let node = Node::take().await;
    node.control(&["add_user", "clerk", "clerk"]);
    node.control(&["set_permissions", "clerk", r"^jc\.", r"^(jc\.|amq\.default$)", r"^(jc\.|orders$)"]);
    let (admin, clerk) = (connect(&node.url).await?, connect(&node.url.replace("guest", "clerk")).await?);
    let [orders, salaries, missing] = ["orders", "salaries", "missing"].map(|name| Destination::channel(name).unwrap());
    admin.declare(&orders, None).await.and(admin.declare(&salaries, None).await)?;
    let allowed = clerk.receiver(&orders).await?;
    let waiting = allowed.receive().start();

    let forbidden = async { consume(&clerk.receiver(&salaries).await?).await };
    assert_eq!(forbidden.await.unwrap_err().kind(), ErrorKind::PermissionDenied);
    for destination in [missing, fresh(Space::Topic)] {
        let error = clerk.sender().send(&destination, "refused").await.unwrap_err();
        assert_eq!(
            (error.kind(), error.outcome()),
            (ErrorKind::PermissionDenied, Some(Outcome::NotDelivered)),
            "{error}"
        );
    }
    clerk.sender().send(&orders, "accepted").await?;
    assert_eq!(waiting.await?.text()?, "accepted");
    Ok(())
}

async fn tls_trusts_a_private_ca() -> Tested {
    let node = Node::take().await;
    let (folder, port) = (node.folder.display(), node.tls_port);
    let identity = format!("certfile={folder}/client.pem&keyfile={folder}/client.key");
    let authority = std::fs::read_to_string(node.folder.join("ca.pem"))?;
    let as_windows_saves_it = format!("\u{feff}{}", authority.replace('\n', "\r\n"));
    let utf16: Vec<u8> = as_windows_saves_it.encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::write(node.folder.join("windows.pem"), utf16)?;
    for file in ["ca.pem", "windows.pem"] {
        works(&format!("amqps://localhost:{port}?cacertfile={folder}/{file}&{identity}")).await?;
    }
    for (url, cause) in [
        (format!("amqps://localhost:{port}?{identity}"), "?cacertfile="),
        (format!("amqps://127.0.0.1:{port}?cacertfile={folder}/ca.pem&{identity}"), "not valid for name"),
        (format!("amqps://localhost:{port}?cacertfile={folder}/client.key"), "no certificate"),
        (node.url.replace("amqp:", "amqps:"), "TLS failed"),
    ] {
        let error = connect(&url).await.unwrap_err();
        assert!(error.to_string().contains(cause), "{url}: {error}");
    }
    Ok(())
}

async fn a_client_certificate_stands_in_for_the_password() -> Tested {
    let node = Node::take().await;
    let (folder, port) = (node.folder.display(), node.tls_port);
    // The login in the URL is wrong, so only the certificate can let it in.
    let url = |name| {
        let files = format!("cacertfile={folder}/ca.pem&certfile={folder}/{name}.pem&keyfile={folder}/{name}.key");
        format!("amqps://nobody:wrong@localhost:{port}?auth_mechanism=external&{files}")
    };
    node.control(&["add_user", "client", "unused"]);
    node.control(&["set_permissions", "client", ".*", ".*", ".*"]);
    let error = connect(&url("client")).await.unwrap_err();
    assert!(error.to_string().contains("EXTERNAL among its auth_mechanisms"), "{error}");

    node.control(&["eval", "application:set_env(rabbit, auth_mechanisms, ['PLAIN', 'EXTERNAL'])."]);
    let _offered = Changed(&node, &["eval", "application:set_env(rabbit, auth_mechanisms, ['PLAIN'])."]);
    works(&url("client")).await?;
    let no_such_user = connect(&url("broker")).await.unwrap_err();
    assert_eq!(no_such_user.kind(), ErrorKind::PermissionDenied, "{no_such_user}");
    Ok(())
}
