<?xml version="1.0" encoding="UTF-8"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <meta><unit>GBITPERSEC</unit></meta>
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="Tromsø"><coordinates><x>10.0</x><y>60.5</y></coordinates></node>
   <node id="Middle"><coordinates><x>10.0</x><y>61.5</y></coordinates></node>
   <node id="North"><coordinates><x>10.0</x><y>63.5</y></coordinates></node>
  </nodes>
  <links>
   <link id="L1">
    <source>Tromsø</source><target>Middle</target>
    <preInstalledModule><capacity>10.0</capacity><cost>0.0</cost></preInstalledModule>
    <routingCost>2.0</routingCost>
    <additionalModules><addModule><capacity>40.0</capacity><cost>100.0</cost></addModule></additionalModules>
   </link>
   <link id="L2">
    <source>Middle</source><target>North</target>
    <routingCost>5.0</routingCost>
    <additionalModules>
     <addModule><capacity>2.5</capacity><cost>20.0</cost></addModule>
     <addModule><capacity>1.0</capacity><cost>10.0</cost></addModule>
    </additionalModules>
   </link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1">
   <source>Tromsø</source><target>North</target><demandValue>0.25</demandValue>
   <admissiblePaths><admissiblePath id="P_0"><linkId>L1</linkId><linkId>L2</linkId></admissiblePath></admissiblePaths>
  </demand>
  <demand id="D2"><source>Tromsø</source><target>North</target><demandValue>0.5</demandValue></demand>
  <demand id="D3"><source>North</source><target>Middle</target><demandValue> 1.0 </demandValue></demand>
 </demands>
</network>
