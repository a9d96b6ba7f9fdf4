//! The thesis's sections 7.4.3 and 7.6.3: five replicas agree on one log, while none of them fails.
//!
//! In Multi-Paxos a leader orders the requests and counts the votes. In NOPaxos an ordered replicate flow has done the
//! ordering, and each client counts for itself.

use offload_fabric::{Kind, Site};
use offload_plan::Result;

use crate::messages::{Message, Outgoing, Processes};
use crate::{Figure, rack};

/// They are the first processes, and the leader is the first of them.
const REPLICAS: usize = 5;
const LEADER: usize = 0;
const MAJORITY: usize = REPLICAS / 2 + 1;
const REQUESTS: usize = 6000;

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    MultiPaxos,
    NoPaxos,
}

struct Group {
    protocol: Protocol,
    /// By client, the channel of its requests, and that of each replica's replies.
    requests: Vec<usize>,
    replies: Vec<Vec<usize>>,
    /// From the leader to all followers, and from each follower back.
    proposals: usize,
    votes: Vec<usize>,
    logs: [Vec<usize>; REPLICAS],
    /// By request, a bit for each replica that is known to have logged it.
    agreed: Vec<u8>,
}

impl Group {
    fn request(&mut self, client: usize) -> Option<(usize, Message)> {
        let request = self.agreed.len();
        (request < REQUESTS).then(|| {
            self.agreed.push(0);
            (self.requests[client], Message { client, request, place: 0, sender: REPLICAS + client })
        })
    }

    /// Whether this vote is the one that completes a majority with the leader in it.
    fn decides(&mut self, vote: Message) -> bool {
        let is_decided = |votes: u8| votes >> LEADER & 1 == 1 && votes.count_ones() as usize >= MAJORITY;
        let votes = &mut self.agreed[vote.request];
        let before = std::mem::replace(votes, *votes | 1 << vote.sender);
        is_decided(*votes) && !is_decided(before)
    }

    fn answer(&mut self, process: usize, message: Message) -> Outgoing {
        if process >= REPLICAS {
            let is_done = self.protocol == Protocol::MultiPaxos || self.decides(message);
            return Vec::from_iter(is_done.then(|| self.request(message.client)).flatten());
        }
        let reply = self.replies[message.client][process];
        if process == LEADER && message.sender < REPLICAS {
            return Vec::from_iter(self.decides(message).then_some((reply, message)));
        }
        let logged = Message { place: self.logs[process].len(), sender: process, ..message };
        self.logs[process].push(message.request);
        let channel = match self.protocol {
            Protocol::NoPaxos => reply,
            Protocol::MultiPaxos if process == LEADER => {
                self.decides(logged);
                self.proposals
            }
            Protocol::MultiPaxos => self.votes[process - 1],
        };
        vec![(channel, logged)]
    }
}

/// The seconds for each request, when some clients each keep `window` of them open. Two clients share a node.
fn seconds(protocol: Protocol, clients: usize, window: usize) -> Result<f64> {
    let order = if protocol == Protocol::NoPaxos { "replication=ordered" } else { "" };
    let mut network = rack(REPLICAS + clients.div_ceil(2), order);
    let mut processes = Processes::new(&mut network);
    let replicas: Vec<usize> = (0..REPLICAS).map(|node| processes.start(Site::Node(node))).collect();
    let ends: Vec<usize> = (0..clients).map(|at| processes.start(Site::Node(REPLICAS + at / 2))).collect();
    let (kind, asked) = match protocol {
        Protocol::MultiPaxos => (Kind::Shuffle, &replicas[..1]),
        Protocol::NoPaxos => (Kind::Replicate, &replicas[..]),
    };
    let mut towards = |to: usize, from: &[usize]| -> Vec<usize> {
        from.iter().map(|from| processes.connect(Kind::Shuffle, *from, &[to])).collect()
    };
    let mut group = Group {
        protocol,
        votes: towards(LEADER, &replicas[1..]),
        replies: ends.iter().map(|client| towards(*client, &replicas)).collect(),
        requests: ends.iter().map(|client| processes.connect(kind, *client, asked)).collect(),
        proposals: processes.connect(Kind::Replicate, LEADER, &replicas[1..]),
        logs: Default::default(),
        agreed: Vec::new(),
    };
    let first = (0..clients * window).filter_map(|at| group.request(at % clients)).collect();
    let seconds = processes.run(first, |process, message| group.answer(process, message))?;
    assert!(
        group.logs.iter().all(|log| log.len() == REQUESTS && *log == group.logs[LEADER]),
        "the logs agree"
    );
    Ok(seconds / REQUESTS as f64)
}

pub fn figures() -> Result<Vec<Figure>> {
    let rate = |protocol| seconds(protocol, 6, 16).map(|seconds| 1e-6 / seconds);
    let (multi, ordered) = (rate(Protocol::MultiPaxos)?, rate(Protocol::NoPaxos)?);
    let latency = seconds(Protocol::NoPaxos, 1, 1)? / seconds(Protocol::MultiPaxos, 1, 1)?;
    Ok(vec![
        ("Multi-Paxos, million requests/s", 0.7, multi),
        ("NOPaxos, million requests/s", 1.5, ordered),
        ("Latency of NOPaxos, over Multi-Paxos", 1.0, latency),
    ])
}
