//! Processes that answer messages on flows, each on one core. A message is a segment of its own.

use offload_fabric::{Channel, Kind, Network, Notice, Segment, Sequence, Server, Site, Transport};
use offload_plan::Result;

const MESSAGE_BYTES: usize = 64;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Message {
    pub client: usize,
    pub request: usize,
    /// A place in a sequence, once one is known.
    pub place: usize,
    pub sender: usize,
}

impl Message {
    fn segment(self) -> Segment {
        let mut bytes = [self.client, self.request, self.place, self.sender].map(usize::to_le_bytes).concat();
        bytes.resize(MESSAGE_BYTES, 0);
        Segment::new(1, &bytes)
    }

    fn of(segment: &Segment) -> Self {
        let [client, request, place, sender] =
            std::array::from_fn(|at| usize::from_le_bytes(segment.bytes().as_chunks().0[at]));
        Self { client, request, place, sender }
    }
}

/// Each message with its channel.
pub type Outgoing = Vec<(usize, Message)>;

/// A process has finished with the segment that it took, if any, and its answers leave.
pub struct Done(Option<(Sequence, usize)>, Outgoing);

pub struct Process {
    site: Site,
    core: Server,
    /// To send a message, or to receive one.
    pub seconds: f64,
}

pub struct Processes<'a> {
    transport: Transport<'a, Done>,
    handling: f64,
    pub all: Vec<Process>,
    /// By channel, the process that sends and those that receive.
    ends: Vec<(usize, Vec<usize>)>,
}

impl<'a> Processes<'a> {
    pub fn new(network: &'a mut Network) -> Self {
        let profile = network.configuration.profile;
        let handling = profile.segment_cycles / (profile.mhz * 1e6);
        Self { transport: Transport::new(network), handling, all: Vec::new(), ends: Vec::new() }
    }

    pub fn start(&mut self, site: Site) -> usize {
        self.all.push(Process { site, core: Server::default(), seconds: self.handling });
        self.all.len() - 1
    }

    pub fn connect(&mut self, kind: Kind, from: usize, to: &[usize]) -> usize {
        self.ends.push((from, to.into()));
        let targets = to.iter().map(|process| self.all[*process].site).collect();
        self.transport.open(Channel { kind, source: self.all[from].site, targets, is_pruned: false })
    }

    fn work(&mut self, process: usize, done: Done) -> f64 {
        let Process { core, seconds, .. } = &mut self.all[process];
        let messages = usize::from(done.0.is_some()) + done.1.len();
        let time = core.serve(self.transport.now(), *seconds * messages as f64);
        self.transport.wake(time, done);
        time
    }

    /// Sends the `first` messages, and gives the seconds until no process has an answer left.
    pub fn run(mut self, first: Outgoing, mut answer: impl FnMut(usize, Message) -> Outgoing) -> Result<f64> {
        first.into_iter().for_each(|it| _ = self.work(self.ends[it.0].0, Done(None, vec![it])));
        let mut last = 0.0f64;
        while let Some(notice) = self.transport.advance(&mut |_, _, segment| Ok(segment))? {
            match notice {
                Notice::Consumable(id, target, segment) => {
                    let process = self.ends[id.channel].1[target];
                    let answers = answer(process, Message::of(&segment));
                    last = last.max(self.work(process, Done(Some((id, target)), answers)));
                }
                Notice::Woken(Done(taken, answers)) => {
                    taken.into_iter().for_each(|(id, target)| self.transport.release(id, target));
                    answers
                        .into_iter()
                        .for_each(|(channel, it)| _ = self.transport.push(channel, it.segment()));
                }
                Notice::Drained(_) | Notice::Restarted => {}
            }
        }
        Ok(last)
    }
}
