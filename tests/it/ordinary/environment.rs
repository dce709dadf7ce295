//! What the process's environment holds.

use crate::harness::*;

#[test]
fn a_webhook_on_this_machine_passes_by_the_proxy() {
    for variable in ["http_proxy", "HTTP_PROXY", "all_proxy"] {
        let tenant = Tenant::new();
        let receiver = Receiver::start();
        let proxy = Receiver::start();
        let keys = receiver.keys(&tenant);
        tenant.configure(&format!("actions:\n  open_ticket: {{{keys}}}\n"));
        let proxy_url = proxy.url.trim_end_matches(Receiver::PATH);
        let mut daemon = Daemon::start(&tenant, &[(variable, proxy_url)]);
        daemon.bootstrap();
        let request = daemon.ask("open_ticket");
        daemon.approve(&request, &tenant.john).expect(200);
        wait_until("the action", || daemon.show(&request)["state"] == "applied");
        assert_eq!(receiver.calls().len(), 1, "{variable}");
        assert!(proxy.calls().is_empty(), "{variable}");
    }
}
