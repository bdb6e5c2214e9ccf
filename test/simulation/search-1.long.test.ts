import { searchManySeeds } from './search.js';

searchManySeeds(0);
