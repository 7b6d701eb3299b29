// Draws the data of the plan. All text goes into the page as text nodes.

const byId = id => document.getElementById(id);
const data = JSON.parse(byId('data').textContent);
const routers = data.nodes.filter(node => node.kind === 'router');
const nodeOf = new Map(data.nodes.map(node => [node.id, node]));
const failureOf = new Map(data.failures.map(failure => [failure.name, failure]));
const state = {prefix: 0, class: 0, failure: '', chosen: null};
const view = {zoom: 1, x: 0, y: 0};

function make(tag, attributes, ...children) {
  const isDrawn = ['g', 'circle', 'rect', 'path', 'text', 'title'].includes(tag);
  const element = isDrawn ? document.createElementNS(byId('drawing').namespaceURI, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name === 'onclick') element.onclick = value;
    else element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter(child => child || child === 0));
  return element;
}

const counted = (count, noun) => `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : noun.endsWith('x') ? 'es' : 's'}`;
const action = (text, change) => make('a', {href: '#', onclick: event => (event.preventDefault(), update(change))}, text);
const table = (headings, rows) => make('table', {}, make('tr', {}, headings.map(text => make('th', {}, text))),
  rows.map(cells => make('tr', {}, cells.map(cell => make('td', {}, cell)))));
const andMore = count => count > 0 && make('p', {class: 'dim'}, `And ${count.toLocaleString('en')} more.`);

function showFindings() {
  const lines = ({count, first}) => [make('ul', {}, first.map(line => make('li', {}, line))), andMore(count - first.length)];
  const box = (title, content, attributes) => make('details', attributes, make('summary', {}, title), make('div', {}, content));
  const {faults, notes, expectations, differences} = data;
  const broken = expectations?.broken.count ?? 0;
  const prefixLink = text => {
    const prefix = data.prefixes.findIndex(shown => shown.prefix === text);
    return prefix < 0 ? text : action(text, {prefix, failure: ''});
  };
  byId('findings').append(make('div', {},
    faults.count > 0 && box(counted(faults.count, 'fault'), lines(faults), {class: 'alarm', open: ''}),
    broken > 0 && box(`${broken} of ${counted(expectations.count, 'expectation')} failed`, lines(expectations.broken), {class: 'alarm', open: ''}),
    differences?.count > 0 && box(`${counted(differences.count, 'route')} changed`, [
      table(['Router', 'Prefix', 'Before', 'After'], differences.first.map(([router, prefix, ...rest]) => [router, prefixLink(prefix), ...rest])),
      andMore(differences.count - differences.first.length)], {open: ''}),
    notes.count > 0 && box(counted(notes.count, 'note'), lines(notes), {})));
  const isGood = faults.count + broken === 0;
  byId('verdict').className = isGood ? 'good' : 'bad';
  byId('verdict').textContent = isGood ? 'No faults' : 'The plan fails';
  const sample = data.prefixes.length < data.prefixCount ? `, of which this page holds ${data.prefixes.length}` : '';
  byId('summary').textContent = [
    `${counted(routers.length, 'router')}, ${counted(data.links.length, 'session')}, ${counted(data.prefixCount, 'prefix')}${sample}.`,
    data.failed.length && `Already down: ${data.failed.join(', ')}.`,
    data.drained.length && `Drained: ${data.drained.join(', ')}.`,
    expectations && !broken && 'Every expectation holds.',
    differences?.count === 0 && 'No route changes.',
  ].filter(Boolean).join(' ');
}

// Where each site sends the packets of the chosen prefix. It has no steps if the page does not hold that.
function forwarding() {
  const route = data.prefixes[state.prefix];
  const failure = failureOf.get(state.failure);
  const effect = failure?.effects.find(([prefix]) => prefix === state.prefix);
  const result = {changed: new Set(), outside: route?.outside};
  if (!route) return {...result, lack: 'The plan has no prefix.'};
  if (route.unsettled) return {...result, lack: route.unsettled};
  if (effect?.[3] === 'unsettled') return {...result, lack: 'After this failure the prefix does not settle.'};
  if (effect ? !effect[4] : failure?.effects.length < failure?.effectCount) {
    return {...result, lack: `The page has no room for this prefix after this failure. Make one with --fail ${failure.name}.`};
  }
  result.steps = [...route.steps[state.class]];
  for (const [kind, site, steps] of effect?.[4] ?? []) {
    if (kind !== state.class) continue;
    result.steps[site] = steps;
    result.changed.add(site);
  }
  return result;
}

// The sites that a site's packets pass, and all their fates.
function follow(start, {steps, outside}) {
  const passed = new Set();
  const fates = new Set();
  const visit = (site, way) => {
    if (way.has(site)) return fates.add('loop');
    if (passed.has(site)) return;
    passed.add(site);
    way.add(site);
    for (const step of steps[site] ?? [outside]) typeof step === 'string' ? fates.add(step) : visit(step, way);
    way.delete(site);
  };
  visit(start, new Set());
  return {passed, fates};
}

const nextHops = steps => [...new Set(steps)].filter(step => typeof step === 'number');
const onlyServes = (node, now) => node.serves && now.steps[node.id].includes('black-hole');
const isDown = node => node.down || failureOf.get(state.failure)?.nodes.includes(node.id);

// Sites that run no steadyd are drawn only if some router sends packets to them.
const edges = new Map(data.links.map(({from, to}) => [`${from} ${to}`, [from, to]]));
const drawn = new Set(data.nodes.filter(node => node.kind !== 'other').map(node => node.id));
const afterFailures = data.failures.flatMap(failure => failure.effects.flatMap(effect => effect[4] ?? []));
const noteWays = (site, steps) => nextHops(steps).filter(() => drawn.has(site)).forEach(next => {
  if ([site, next].some(id => nodeOf.get(id).kind === 'other')) edges.set(`${site} ${next}`, [site, next]);
  drawn.add(next);
});
for (let known = 0; known < drawn.size;) {
  known = drawn.size;
  for (const sites of data.prefixes.flatMap(route => route.steps ?? [])) sites.forEach((steps, site) => noteWays(site, steps));
  for (const [, site, steps] of afterFailures) noteWays(site, steps);
}
const nodes = data.nodes.filter(node => drawn.has(node.id));
const placeOf = new Map(nodes.map((node, at) => [node.id, at]));
const points = layOut(nodes.length, [...edges.values()].map(ends => ends.map(id => placeOf.get(id))));

function colour(node, now) {
  if (isDown(node)) return 'down';
  if (!now.steps) return 'unknown';
  if (node.kind === 'outside') return now.outside === 'delivered' && now.steps.some(steps => steps.includes(node.id)) ? 'origin' : 'unknown';
  const {fates} = follow(node.id, now);
  if (onlyServes(node, now)) return 'unknown';
  if (fates.has('loop') || fates.has('black-hole')) return 'lost';
  if (now.steps[node.id].includes('delivered')) return 'origin';
  return fates.has('delivered') ? 'delivered' : 'unknown';
}

function draw(now) {
  const box = byId('drawing').getBoundingClientRect();
  const isCrowded = nodes.length > 40 * view.zoom ** 2;
  const radius = isCrowded ? 5 : 12;
  const margin = isCrowded ? 40 : 60;
  const at = id => {
    const [x, y] = points[placeOf.get(id)];
    return [view.x + view.zoom * (margin + x * (box.width - 2 * margin)), view.y + view.zoom * (margin + y * (box.height - 2 * margin))];
  };
  const failure = failureOf.get(state.failure);
  const parallel = new Map();
  const links = data.links.map(link => {
    const ends = [link.from, link.to].sort();
    const [[x1, y1], [x2, y2]] = ends.map(at);
    const nth = parallel.get(`${ends}`) ?? 0;
    parallel.set(`${ends}`, nth + 1);
    const bend = Math.ceil(nth / 2) * (nth % 2 ? 30 : -30) / (Math.hypot(x2 - x1, y2 - y1) || 1);
    const d = `M${x1} ${y1}Q${(x1 + x2) / 2 + bend * (y1 - y2)} ${(y1 + y2) / 2 + bend * (x2 - x1)} ${x2} ${y2}`;
    const classes = ['link', (link.down || failure?.links.includes(link.id)) && 'down', state.chosen === link && 'chosen'];
    return make('g', {class: classes.filter(Boolean).join(' '), 'data-link': link.name, onclick: () => update({chosen: link})},
      make('title', {}, link.name), make('path', {class: 'wire', d}), make('path', {class: 'grip', d}));
  });
  const followed = now.steps?.[state.chosen?.id] && state.chosen.kind && follow(state.chosen.id, now).passed;
  const ways = nodes.filter(node => !isDown(node)).flatMap(node => nextHops(now.steps?.[node.id] ?? []).filter(next => drawn.has(next)).map(next => {
    const [[x1, y1], [x2, y2]] = [node.id, next].map(at);
    const length = Math.hypot(x2 - x1, y2 - y1) - radius - 3;
    const head = isCrowded ? 5 : 9;
    const classes = ['way', now.changed.has(node.id) && 'changed', followed && (followed.has(node.id) ? 'followed' : 'aside')];
    const count = now.steps[node.id].filter(step => step === next).length;
    const tally = count > 1 && !isCrowded && make('text', {class: 'tally', x: (x1 + x2) / 2, y: (y1 + y2) / 2 + 4}, `${count} links`);
    return [make('path', {class: classes.filter(Boolean).join(' '), 'data-way': `${node.name} ${nodeOf.get(next).name}`,
      transform: `translate(${x1} ${y1}) rotate(${Math.atan2(y2 - y1, x2 - x1) * 180 / Math.PI})`,
      d: `M0 0H${length - head}v${-head / 2.6}L${length} 0l${-head} ${head / 2.6}V0`}), tally];
  }));
  // In a crowd, a name is shown only where it covers no other name and no node.
  const labels = [];
  const places = isCrowded ? nodes.map(node => at(node.id)) : [];
  const shapes = nodes.map(node => {
    const [x, y] = at(node.id);
    const half = node.name.length * 3.3 + 2;
    const isQuiet = isCrowded && !isDown(node) && (labels.some(other => Math.abs(other.x - x) < other.half + half && Math.abs(other.y - y) < 14)
      || places.some(([left, top]) => Math.abs(left - x) < half && top > y + 2 && top < y + 20));
    if (!isQuiet) labels.push({x, y, half});
    const shape = node.kind === 'router' ? make('circle', {class: 'shape', r: radius})
      : make('rect', {class: 'shape', x: -radius, y: -radius, width: 2 * radius, height: 2 * radius, rx: 2});
    const classes = ['node', colour(node, now), isQuiet && 'quiet', state.chosen === node && 'chosen'];
    const has = side => [...edges.values()].some(ends => {
      const [left, top] = ends.includes(node.id) ? at(ends[0] + ends[1] - node.id) : [x, y];
      return side * (top - y) > Math.abs(left - x);
    });
    const below = isCrowded ? radius + 10 : has(1) && !has(-1) ? -radius - 6 : radius + 15;
    return make('g', {class: classes.filter(Boolean).join(' '), 'data-node': node.name, transform: `translate(${x} ${y})`, onclick: () => update({chosen: node})},
      shape, make('text', {y: below}, node.name));
  });
  byId('scene').setAttribute('class', isCrowded ? 'crowded' : '');
  byId('scene').replaceChildren(make('g', {}, links), make('g', {}, ways), make('g', {}, shapes));
}

const FATES = {delivered: 'are delivered', 'black-hole': 'are lost', discarded: 'are discarded', loop: 'loop', unknown: 'go where the plan cannot see'};

function reasons(node, now) {
  const route = data.prefixes[state.prefix];
  if (!now.steps?.[node.id] || isDown(node)) return [];
  const next = nextHops(now.steps[node.id]).map(id => nodeOf.get(id).name);
  const fates = [...follow(node.id, now).fates].map(fate => FATES[fate]).join(' or ');
  const [count, candidates] = route.why[node.id] ?? [0, []];
  return [
    make('h3', {}, route.prefix),
    make('p', {}, onlyServes(node, now) ? 'As a route server, it carries none of these packets.'
      : next.length ? `Packets go to ${next.join(', ')}, and ${fates}.` : `Packets ${fates} here.`),
    state.failure && count > 0 && make('p', {class: 'dim'}, 'Its routes before the failure:'),
    candidates.map(numbers => {
      const [from, verdict, brief, ...steps] = numbers.map(number => data.texts[number]);
      return make('div', {class: 'candidate'}, make('b', {}, from ? `From ${from}` : 'Its own'), `: ${verdict}`,
        make('div', {}, brief), steps.map(step => make('code', {}, step)));
    }),
    andMore(count - candidates.length),
  ];
}

function consequences(failure) {
  if (!failure) return [];
  const row = ([prefix, lost, moved, note]) => [
    action(data.prefixes[prefix].prefix, {prefix, failure: failure.name}),
    {origin: 'its only origin', unsettled: 'does not settle'}[note] ?? lost, moved];
  const serves = failure.nodes.some(id => nodeOf.get(id).serves);
  const summary = `${counted(failure.lost, 'route')} lost, and ${failure.moved.toLocaleString('en')} moved.`;
  return [
    make('h3', {}, `If ${failure.name} fails`),
    serves && make('p', {}, 'Its clients lose the routes that it gives them. Only those in the plan are counted.'),
    failure.faults.map(fault => make('p', {class: 'bad'}, fault)),
    make('p', {class: failure.lost ? 'cost bad' : 'cost'}, failure.effectCount ? `${summary} ` : 'No next hop changes. ',
      state.failure === failure.name ? action('Restore it', {failure: ''}) : action('Show that', {failure: failure.name})),
    failure.effectCount > 0 && table(['Prefix', 'Routers that lose it', 'That move'], failure.effects.map(row)),
    andMore(failure.effectCount - failure.effects.length),
  ];
}

function overview() {
  const worst = data.failures.filter(failure => failure.lost > 0).sort((a, b) => b.lost - a.lost);
  const row = failure => [action(failure.name, {failure: failure.name, prefix: failure.effects[0][0]}), failure.lost];
  return [
    make('h2', {}, worst.length ? `${counted(worst.length, 'single point')} of failure` : 'No single point of failure'),
    data.prefixes.length < data.prefixCount && make('p', {}, `That is for the ${counted(data.prefixes.length, 'prefix')} of this page. For all, run `, make('code', {}, '--sweep'), '.'),
    !worst.length && make('p', {}, 'Only the routes of the routers in the plan count, and not what they send to outside neighbors.'),
    make('p', {class: 'dim'}, 'Arrows show where the packets of the prefix go. Click a router to see why, or a router or a session to see what its failure changes.'),
    worst.length > 0 && table(['Failure', 'Routes lost'], worst.slice(0, 50).map(row)),
    andMore(worst.length - 50),
  ];
}

function panel(now) {
  const {chosen} = state;
  const lack = now.lack && make('p', {class: 'bad'}, now.lack);
  const back = make('p', {}, action('Back to the overview', {chosen: null, failure: ''}));
  if (!chosen) return state.failure ? [back, lack, consequences(failureOf.get(state.failure))] : [lack, overview()];
  const links = data.links.filter(link => link === chosen || chosen.kind === 'outside' && link.to === chosen.id);
  return [
    back, make('h2', {}, chosen.name), make('p', {class: 'dim'}, chosen.about, chosen.down && ' It is down.'), lack,
    links.flatMap(link => link.ends).map(([name, description]) => description && make('p', {}, `${name}: ${description}`)),
    links.length ? links.map(link => consequences(failureOf.get(link.name))) : [reasons(chosen, now), consequences(failureOf.get(chosen.name))],
  ];
}

function update(change) {
  Object.assign(state, change);
  for (const name of ['prefix', 'class', 'failure']) byId(name).value = state[name];
  byId('router').value = state.chosen?.kind === 'router' ? state.chosen.id : '';
  const now = forwarding();
  draw(now);
  byId('panel').replaceChildren(make('div', {}, panel(now)));
}

function offer(name, options, change) {
  byId(name).append(...options.map(([value, label]) => make('option', {value}, label)));
  byId(name).onchange = event => update(change(event.target.value));
}

function move(change) {
  Object.assign(view, change);
  draw(forwarding());
}

offer('prefix', data.prefixes.map((route, at) => [at, route.prefix]), value => ({prefix: Number(value)}));
offer('class', [...data.classes.entries()], value => ({class: Number(value)}));
offer('failure', [['', 'none'], ...data.failures.map(({name}) => [name, name])], failure => ({failure, chosen: null}));
offer('router', [['', 'none'], ...routers.map(({id, name}) => [id, name])], value => ({chosen: value ? nodeOf.get(Number(value)) : null}));
byId('class').parentElement.hidden = data.classes.length === 1;
byId('fit').onclick = () => move({zoom: 1, x: 0, y: 0});
window.onresize = () => move({});
byId('drawing').onpointermove = event => {
  const isDragged = event.buttons && !event.target.closest('.node, .link');
  if (isDragged) move({x: view.x + event.movementX, y: view.y + event.movementY});
};
byId('drawing').addEventListener('wheel', event => {
  if (!event.ctrlKey) return;
  event.preventDefault();
  const box = byId('drawing').getBoundingClientRect();
  const zoom = Math.min(20, Math.max(1, view.zoom * Math.exp(-event.deltaY / 400)));
  const around = (pointer, offset) => pointer - (pointer - offset) * zoom / view.zoom;
  move({zoom, x: around(event.clientX - box.x, view.x), y: around(event.clientY - box.y, view.y)});
}, {passive: false});
showFindings();
// It opens on the prefix that most routers pass on.
const reach = data.prefixes.map(route => route.steps?.[0].filter(steps => nextHops(steps).length).length ?? 0);
update({prefix: reach.indexOf(Math.max(...reach))});
