import { replaceMethod } from '../support/replace-method';
import type { Job, Jobs } from './jobs';

interface Flow {
  data?: unknown;
  children?: Flow[];
}

interface JobTree {
  job: Job;
  children?: (JobTree | undefined)[];
}

export function protectFlows(producer: object, jobs: Jobs): void {
  const addAll = async (flows: Flow[], add: (flows: Flow[]) => Promise<unknown>): Promise<unknown> => {
    const copies = flows.map(copyOf);
    const nodes = copies.flatMap(nodesOf);
    const clear = nodes.map(({ data }) => data);
    const added = await jobs.store(clear, (stored) => {
      nodes.forEach((node, at) => (node.data = stored[at]));
      return add(copies);
    });
    const trees = [added].flat() as (JobTree | undefined)[];
    trees.flatMap(nodesOf).forEach(({ job }, at) => jobs.added(job, clear[at]));
    return added;
  };
  replaceMethod(producer, 'add', (add, flow: Flow, options?: object) =>
    addAll([flow], ([stored]) => add(stored, options)),
  );
  replaceMethod(producer, 'addBulk', (addBulk, flows: Flow[]) => addAll(flows, addBulk));
  replaceMethod(producer, 'getFlow', async (getFlow, options: object) => {
    const tree = (await getFlow(options)) as JobTree | undefined;
    await Promise.all(nodesOf(tree).map(({ job }) => jobs.openIfSound(job)));
    return tree;
  });
}

function copyOf(flow: Flow): Flow {
  return flow.children ? { ...flow, children: flow.children.map(copyOf) } : { ...flow };
}

/** Each parent before its children. */
function nodesOf<Node extends { children?: (Node | undefined)[] }>(node: Node | undefined): Node[] {
  return node ? [node, ...(node.children ?? []).flatMap(nodesOf)] : [];
}
