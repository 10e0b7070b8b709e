// Runs the release beside the current build, on Redis servers of its own, as during a rolling upgrade.
const { after, before, describe } = require('node:test');
const { countTests } = require('./counts');
const { declarationTests } = require('./declarations');
const { markerTests } = require('./marker');
const { penaltyTests } = require('./penalties');
const { SingleRedis, ThreeNodeCluster } = require('../support/servers');
const { surfaceTests } = require('./surface');
const { tokenTests } = require('./tokens');
const { buildVersions } = require('./versions');

function describeOn(title, store, versions, suites) {
  describe(title, () => {
    before(() => store.start());
    after(() => store.close());
    for (const [name, tests] of Object.entries(suites)) describe(name, () => tests({ store, ...versions }));
  });
}

const versions = buildVersions();
const everywhere = { counts: countTests, tokens: tokenTests, 'the lost-records marker': markerTests };

describeOn('one Redis', new SingleRedis(), versions, { ...everywhere, 'blocks and debts': penaltyTests });
describeOn('a Cluster', new ThreeNodeCluster(), versions, everywhere);
describe('exports and the command', () => surfaceTests(versions));
describe('declarations', () => declarationTests(versions));
