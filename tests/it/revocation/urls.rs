//! CRLs from a web server.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use super::{await_crl, listing, signed, try_to_sign};
use crate::harness::*;

#[derive(Clone)]
enum Answer {
    Body(Vec<u8>),
    Error,
    Endless,
    Silence,
}

/// Starts a server on loopback, points the tenant at it, and gives the means to change its answer.
fn serve(tenant: &Tenant, first: Answer) -> impl Fn(Answer) + use<> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    tenant.configure(&format!(
        "crls: [\"http://{address}/1.0/crl?token=hush\"]\ncrl_refresh: 1s\n"
    ));
    let answer = Arc::new(Mutex::new(first));
    let current = answer.clone();
    std::thread::spawn(move || {
        let mut kept_waiting = Vec::new();
        for mut stream in listener.incoming().map_while(Result::ok) {
            BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .find(String::is_empty);
            let head = |status: &str| {
                format!("HTTP/1.1 {status}\r\nconnection: close\r\n\r\n").into_bytes()
            };
            let answer = current.lock().unwrap().clone();
            match answer {
                Answer::Body(body) => drop(stream.write_all(&[head("200 OK"), body].concat())),
                Answer::Error => drop(stream.write_all(&head("503 Service Unavailable"))),
                Answer::Endless => {
                    stream.write_all(&head("200 OK")).ok();
                    while stream.write_all(&[0; 1 << 16]).is_ok() {}
                }
                Answer::Silence => kept_waiting.push(stream),
            }
        }
    });
    move |next| *answer.lock().unwrap() = next
}

#[test]
fn the_last_good_copy_outlasts_a_failing_server_and_a_restart() {
    let tenant = Tenant::new();
    let answer = serve(
        &tenant,
        Answer::Body(signed(&tenant.admin_ca, &listing(1, &[]))),
    );
    let mut daemon = tenant.start();
    try_to_sign(&daemon, &tenant.john).expect(200);
    let crl = signed(&tenant.admin_ca, &listing(2, &[&tenant.john]));
    answer(Answer::Body(crl.clone()));
    await_crl(&daemon, &crl);
    for (failure, complaint) in [
        (Answer::Body(b"<html>".into()), "holds no"),
        (Answer::Endless, "larger than 16 MiB"),
        (Answer::Error, "answered 503"),
    ] {
        answer(failure);
        wait_until(complaint, || daemon.stderr().contains(complaint));
        try_to_sign(&daemon, &tenant.marie).expect(200);
    }
    daemon.restart();
    try_to_sign(&daemon, &tenant.marie).expect(200);
    try_to_sign(&daemon, &tenant.john).refused(403, "certificate_revoked");
    assert!(!daemon.stderr().contains("hush"));
}

#[test]
fn a_silent_server_is_given_up_on_and_asked_again() {
    let tenant = Tenant::new();
    let answer = serve(&tenant, Answer::Silence);
    let daemon = tenant.start();
    assert!(daemon.stderr().contains("did not answer in time"));
    let crl = signed(&tenant.admin_ca, &listing(1, &[]));
    try_to_sign(&daemon, &tenant.john).refused(403, "crl_stale");
    answer(Answer::Body(crl.clone()));
    await_crl(&daemon, &crl);
    try_to_sign(&daemon, &tenant.john).expect(200);
}
