//! The context server's decisions, with a test that plays its detectors and agents.

use std::time::Duration;

use context_server::{Engine, Fault, Pace, model::*};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::{Value, from_value, json};
use sip_control::{
    dialog::DialogId,
    media::Reception,
    time::{Time, Timestamp},
};

const HOUR: u64 = 3600;

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

/// Alice, with a video call on her PC, a phone with two radios, and a TV that has not registered.
struct Home {
    engine: Engine,
    now: Time,
    session: Session,
    registered: Vec<Name>,
}

impl Home {
    fn new(mode: Mode) -> Self {
        let session = Session {
            id: name("call"),
            dialog: DialogId { call_id: "c".into(), local_tag: "l".into(), remote_tag: "r".into() },
            device: Some(name("pc")),
            user_uri: "sip:alice@example.org".into(),
            peer_uri: "sip:mother@example.org".into(),
            codecs: vec![name("opus"), name("h264")],
            has_video: true,
            is_encrypted: false,
            kbit: 1000,
            sdp: String::new(),
        };
        let registered = vec![name("pc"), name("phone")];
        let mut home =
            Self { engine: Engine::new(Pace::default()), now: Time::ZERO, session, registered };
        home.prefer(json!({
            "mode": mode,
            "devices": ["tv", "pc", "phone"],
            "network_types": ["wifi", "cellular"],
        }));
        for device in ["pc", "tv", "phone"] {
            home.set_interface(device, "wlan0");
            home.engine.set_subscribed(home.now, &name("alice"), &name(device), true).unwrap();
        }
        home.near(&["pc", "phone"]);
        home.report_call();
        home
    }

    fn prefer(&mut self, preferences: Value) {
        self.engine
            .set_preferences(self.now, &name("alice"), from_value(preferences).unwrap())
            .unwrap();
    }

    fn describe(&mut self, device: &str, features: Value) {
        self.engine
            .set_devices(
                self.now,
                &name("alice"),
                vec![(name(device), from_value(features).unwrap())],
            )
            .unwrap();
    }

    fn set_interface(&mut self, device: &str, interface: &str) {
        let wifi =
            json!({"interface": "wlan0", "network": format!("{device}-wifi"), "type": "WiFi"});
        let cellular = json!({"interface": "cell0", "network": "carrier", "type": "cellular"});
        let links = if device == "phone" { json!([cellular, wifi]) } else { json!([wifi]) };
        self.describe(
            device,
            json!({
                "codecs": ["OPUS", "H264"],
                "screen": 10,
                "links": links,
                "interface": interface,
            }),
        );
    }

    fn near(&mut self, devices: &[&str]) {
        let presence = Presence { near: devices.iter().copied().map(name).collect() };
        self.engine.set_presence(self.now, &name("alice"), presence).unwrap();
    }

    fn network(&mut self, network: &str, kbit: u32) {
        let condition = Condition { available_kbit: Some(kbit), ..Condition::default() };
        self.engine.set_network(self.now, &name(network), Some(condition)).unwrap();
    }

    fn detect(&mut self, facts: Vec<Fact>) {
        let news = facts.into_iter().map(|fact| Detection { user: name("alice"), fact }).collect();
        self.engine.detect(self.now, Detections { source: 1, is_first: true, news }).unwrap();
    }

    fn report_call(&mut self) {
        let until = Timestamp(self.now + Duration::from_secs(1000 * HOUR));
        let all = self
            .registered
            .iter()
            .map(|device| Registered { device: device.clone(), until })
            .collect();
        self.detect(vec![Fact::Registrations(all), Fact::Session(Box::new(self.session.clone()))]);
    }

    fn move_call(&mut self, device: &str) {
        self.session.device = Some(name(device));
        self.report_call();
    }

    fn report_loss(&mut self, loss: f32) {
        let reception = Reception { loss, jitter_ms: 0 };
        self.detect(vec![Fact::Quality { session: name("call"), is_uplink: true, reception }]);
    }

    /// Returns the triggers that were sent meanwhile.
    fn wait(&mut self, seconds: u64) -> Vec<Trigger> {
        for _ in 0..seconds {
            self.now = self.now + Duration::from_secs(1);
            self.detect(Vec::new());
            if self.engine.poll_timeout().is_some_and(|due| due <= self.now) {
                self.engine.handle_timeout(self.now);
            }
        }
        std::iter::from_fn(|| self.engine.poll_trigger()).map(|(_, trigger)| trigger).collect()
    }

    fn obey(&mut self, trigger: &Trigger) {
        match &trigger.action {
            Action::Push { to, .. } => self.move_call(to),
            Action::Pull { .. } => self.move_call(&trigger.device),
            Action::Handover { interface } => self.set_interface(&trigger.device, interface),
            Action::Register => {
                self.registered.push(trigger.device.clone());
                self.report_call();
            }
        }
    }

    fn latest(&self) -> Trigger {
        self.engine.triggers(self.now, &name("alice")).remove(0)
    }

    fn answer(&mut self, accepts: bool) -> Result<State, Fault> {
        self.engine.answer(self.now, &name("alice"), None, accepts).map(|trigger| trigger.state)
    }

    fn reasons(&self, device: &str) -> String {
        self.engine.verdicts(self.now, &name("alice"), Some(&name(device)))[0].reasons.join("; ")
    }
}

fn told(trigger: &Trigger) -> String {
    format!("{}: {}", trigger.device, trigger.action)
}

type Cause = fn(&mut Home);

const CAUSES: [(Cause, &str); 4] = [
    (|home| home.near(&["phone"]), "pc: push the call to phone"),
    (|home| home.near(&["pc", "tv"]), "tv: register"),
    (
        |home| {
            home.registered.push(name("tv"));
            home.report_call();
            home.near(&["pc", "tv"]);
        },
        "tv: pull the call",
    ),
    (
        |home| {
            home.move_call("phone");
            home.network("phone-wifi", 500);
        },
        "phone: hand over to cell0",
    ),
];

#[test]
fn each_trigger_is_listed_proposed_or_ordered_as_the_mode_says() {
    for (cause, expected) in CAUSES {
        for (mode, state, sent) in [
            (Mode::Manual, State::Suggested, 0),
            (Mode::SemiAutomatic, State::Proposed, 1),
            (Mode::Automatic, State::Ordered, 1),
        ] {
            let mut home = Home::new(mode);
            assert!(home.wait(60).is_empty());
            cause(&mut home);
            assert!(home.wait(0).is_empty(), "a cause must last");
            assert_eq!(home.wait(30).len(), sent);
            let trigger = home.latest();
            assert_eq!((told(&trigger).as_str(), trigger.state), (expected, state));
            if mode == Mode::Automatic {
                assert_eq!(home.answer(false), Err(Fault::NotOpen));
            } else {
                home.answer(true).unwrap();
                assert_eq!(home.wait(0)[0].state, State::Ordered);
            }
            home.obey(&trigger);
            let triggers = home.engine.triggers(home.now, &name("alice"));
            assert_eq!(triggers.last().unwrap().state, State::Done);
            // The user is asked once for all the steps to one goal.
            let next: Vec<_> = home.wait(0).iter().map(|next| (told(next), next.state)).collect();
            let pull = (trigger.action == Action::Register)
                .then(|| ("tv: pull the call".to_owned(), State::Ordered));
            assert_eq!(next, Vec::from_iter(pull));
        }
    }
}

#[test]
fn a_rejected_failed_or_ignored_trigger_is_not_repeated_at_once() {
    for (cause, _) in CAUSES {
        let mut home = Home::new(Mode::SemiAutomatic);
        cause(&mut home);
        home.wait(1);
        assert_eq!(home.answer(false), Ok(State::Rejected));
        assert_eq!([home.wait(599).len(), home.wait(2).len()], [0, 1]);

        let mut home = Home::new(Mode::Automatic);
        cause(&mut home);
        let id = home.wait(1)[0].id;
        home.engine.report_failure(home.now, &name("alice"), id, "486 Busy").unwrap();
        assert_eq!(
            (home.latest().state, home.latest().reason),
            (State::Failed, "486 Busy".to_owned())
        );
        assert!(home.wait(9).is_empty() && (4..10).contains(&home.wait(HOUR).len()));
    }
}

#[test]
fn a_target_must_meet_every_condition_and_the_answer_names_those_that_it_misses() {
    let mut home = Home::new(Mode::Automatic);
    assert_eq!(home.reasons("tv"), "the user is not registered on it; the user is not near it");
    assert_eq!(
        home.reasons("phone"),
        "it is near, registered and fit for the call; it is number 3 among the user's devices"
    );
    home.network("phone-wifi", 900);
    assert_eq!(
        home.engine.verdicts(home.now, &name("alice"), None)[0].interface,
        Some(name("cell0"))
    );
    home.near(&["phone"]);
    assert_eq!(told(&home.wait(1)[0]), "phone: hand over to cell0");
    home.set_interface("phone", "cell0");
    assert_eq!(told(&home.wait(0)[0]), "pc: push the call to phone");

    let mut home = Home::new(Mode::Automatic);
    home.near(&["phone"]);
    home.network("phone-wifi", 900);
    home.network("carrier", 64);
    assert_eq!(
        home.reasons("phone"),
        "carrier has 64 kbit/s, and the call needs 1000; phone-wifi has 900 kbit/s, and the call \
         needs 1000"
    );
    home.describe("phone", json!({"codecs": ["opus"], "screen": 6}));
    home.prefer(json!({"mode": "automatic", "smallest_screen": 7}));
    assert_eq!(
        home.reasons("phone"),
        "it has no screen that is large enough for video; it lacks the codec h264"
    );
    assert!(home.wait(60).is_empty());
    home.session.codecs = Vec::new();
    home.session.has_video = false;
    home.report_call();
    assert_eq!(home.reasons("phone"), "the call has no RTP, and a connection cannot move");
}

#[test]
fn a_call_that_the_user_has_moved_stays_until_she_moves() {
    let mut home = Home::new(Mode::Automatic);
    home.move_call("phone");
    assert!(home.wait(HOUR).is_empty());
    home.near(&["pc"]);
    assert_eq!(told(&home.wait(1)[0]), "phone: push the call to pc");
}

#[test]
fn however_wildly_the_detectors_waver_a_call_moves_less_and_less() {
    for seed in 0..50 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut home = Home::new(Mode::Automatic);
        let mut moves = [0; 2];
        for second in 0..HOUR {
            match rng.random_range(0..6) {
                0 => home.near(
                    &["pc", "phone", "tv"].into_iter().filter(|_| rng.random()).collect::<Vec<_>>(),
                ),
                1 => home.network(
                    ["phone-wifi", "carrier"][rng.random_range(0..2)],
                    rng.random_range(0..3000),
                ),
                2 => home.report_loss(rng.random_range(0.0..0.1)),
                _ => {}
            }
            for trigger in home.wait(1) {
                moves[usize::from(second >= HOUR / 2)] += 1;
                home.obey(&trigger);
            }
        }
        assert!(moves[0] > 10 && moves[0] < 45 && moves[1] < 12, "seed {seed}: {moves:?}");
    }
}

#[test]
fn loss_that_rtcp_reports_hands_over_and_a_report_from_before_the_move_does_not_count() {
    let mut home = Home::new(Mode::Automatic);
    home.move_call("phone");
    home.report_loss(0.3);
    assert!(home.wait(5).is_empty());
    home.report_loss(0.3);
    let trigger = home.wait(1).remove(0);
    assert_eq!(trigger.reason, "the uplink loses 30%, with 0 ms of jitter");
    home.obey(&trigger);
    assert!(home.wait(60).is_empty());
    assert_eq!(told(&home.wait(1)[0]), "phone: hand over to wlan0");
}

#[test]
fn the_users_own_moves_become_a_habit_for_that_peer_and_time_until_she_erases_it() {
    let mut home = Home::new(Mode::Automatic);
    let call = |home: &mut Home, peer: &str, hours_later: u64| {
        home.detect(vec![Fact::Ended(name("call"))]);
        home.wait(hours_later * HOUR);
        home.session.peer_uri = format!("sip:{peer}@example.org");
        home.move_call("pc");
        home.wait(5)
    };
    for hours_later in [19, 24] {
        assert!(call(&mut home, "mother", hours_later).is_empty());
        home.move_call("phone");
    }
    let habit = home.engine.habits(home.now, &name("alice")).remove(0);
    assert_eq!((habit.part_of_day, habit.count, habit.is_in_force), (PartOfDay::Evening, 2, true));
    assert!(call(&mut home, "boss", 24).is_empty() && call(&mut home, "mother", 12).is_empty());
    let trigger = call(&mut home, "mother", 12).remove(0);
    assert!(told(&trigger) == "phone: pull the call" && trigger.reason.contains("usually"));
    home.obey(&trigger);
    assert_eq!(
        home.engine.habits(home.now, &name("alice")),
        [habit],
        "its own moves teach it nothing"
    );
    home.engine.erase_habits(home.now, &name("alice")).unwrap();
    assert!(call(&mut home, "mother", 24).is_empty());
}

#[test]
fn the_sessions_of_a_silent_as_are_dropped_and_it_must_tell_all_again() {
    let mut home = Home::new(Mode::Manual);
    let later = home.now + Duration::from_secs(20);
    home.engine.handle_timeout(later);
    assert!(home.engine.context(later, &name("alice")).sessions.is_empty());
    let heartbeat = Detections { source: 1, is_first: false, news: Vec::new() };
    assert_eq!(home.engine.detect(later, heartbeat), Err(Fault::UnknownSource));
}
